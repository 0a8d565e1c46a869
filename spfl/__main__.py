"""`python -m spfl` is the `spfl` command."""

from spfl.cli import main

raise SystemExit(main())
