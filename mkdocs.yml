site_name: spfl
site_description: Federated learning over a fading wireless uplink
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.
use_directory_urls: false # So that the site opens from disk.
extra_css: [site.css]
hooks: [tools/site_hooks.py]
exclude_docs: "results/**/*.md"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - Install: install.md
      - Tutorial: tutorial.md
  - How to:
      - Run and resume: runs.md
      - Compare methods: compare.md
      - Read a verdict: verdicts.md
      - Sweep and report: sweeps.md
      - Use your data: data.md
      - Deal it by user: users.md
      - Score each device: device-scores.md
      - Let devices come and go: availability.md
      - Use your model: models.md
      - Label sequences and masks: labels.md
      - Fine-tune a language model: language-models.md
      - Write a method or a channel: extending.md
      - Go beyond gradients: beyond-gradients.md
      - Put a Flower app on the uplink: flower-apps.md
      - Work from Python: python.md
      - Deploy: deployment.md
  - Concepts:
      - A round: round.md
      - The radio: radio.md
      - The field: field.md
      - The coded downlink: downlink.md
      - The methods: methods.md
      - The paper: paper.md
      - Allocation: allocation.md
      - SP-FL+: spfl-plus.md
      - SP-FL+ focused: spfl-focus.md
  - Results:
      - The benchmark: benchmark.md
      - The paper's claims: results.md
      - Bytes on the wire: bytes.md
      - Speed: speed.md
  - Reference:
      - Settings: settings.md
      - API: api.md
      - Development: development.md
