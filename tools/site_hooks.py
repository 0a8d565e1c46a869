"""For MkDocs. A link to a file of the checkout serves the plain pages, but not the built site."""

import re
from pathlib import Path


def on_page_markdown(markdown, page, **_):
    here = Path(page.file.abs_src_path).parent

    def unlinked(link):
        target = (here / link[2]).resolve()
        outside = target.is_dir() or (target.exists() and here not in target.parents)
        return f"{link[1]} (`{target.relative_to(here.parent)}`)" if outside else link[0]

    return re.sub(r"\[([^]]+)\]\(([^)#:]+)\)", unlinked, markdown)
