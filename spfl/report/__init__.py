"""One page, figures and tables for a run or a sweep."""
