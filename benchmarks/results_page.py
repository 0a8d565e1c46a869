"""Write results.md, benchmark.md and the README's table from the stored results alone.

python benchmarks/results_page.py
"""

import contest_page
import full_size
from claims import CLOSE
from findings import findings
from markdown_tables import section, table
from studies import COMMON, STUDIES
from study_arguments import RESULTS

_COMMON = " ".join(COMMON)
INTRODUCTION = f"""\
The paper's claims against our measurements. [The benchmark](benchmark.md) ranks the methods.
The first command runs the studies. The second writes this page from the CSV files alone; change
`benchmarks/studies.py` or `findings.py`, not the page.

```sh
python benchmarks/experiments.py cifar10   # the data's folder; names of studies may follow
python benchmarks/results_page.py
```

**Method.** Each reduced study is one [`spfl compare`](compare.md) with
`{_COMMON}`. All use a JPEG copy of
CIFAR-10 (Krizhevsky, Nair and Hinton). Each method is [tuned](compare.md#tuning) under each
condition, on held-out training images, and judged by `tail_accuracy` on paired seeds.
A study whose `tuning.csv` has no column `stage` was tuned by another rule: eight full trials on one
seed, where the shortest step won a near tie.

**Verdicts.** A figure is a mean paired difference, with its 95% Student interval. Of several
rivals, the one that decides is shown. A claim *holds* if the interval against every rival bears it
out, *fails* if one rules it out, and is otherwise *unresolved*. "Close" means at most {CLOSE:g}
points behind. The intervals are not corrected for the number of claims; each study's
`verdicts.csv` also has [Holm's correction](verdicts.md#many-pairs).

**What was reduced.** In all studies but the first, `size=reduced` takes batches of 16 in place of
2,000, and 200 rounds in place of 1,200. It tests on 4,000 images, and starts from He's initial
weights to skip LeNet's early plateau. So it compares early progress under noisy gradients, and
cannot refute what the paper found at full size. Most runs take 5 to 15 s of one AMD EPYC core.
The paper gives no reference gain, and ours is −35 dB.
"""


def page(results=RESULTS):
    sections = [full_size.section(results), *(section(study, results) for study in STUDIES)]
    titles = [full_size.TITLE, *(study.title for study in STUDIES)]
    overview = [
        (f"[{title}](#{anchor(title)})", state)
        for title, (_, state) in zip(titles, sections, strict=True)
    ]
    parts = [
        "# Results",
        *findings(results),
        INTRODUCTION.strip(),
        table(["Study", "Claims"], overview),
    ]
    return "\n\n".join([*parts, *(text for text, _ in sections)]) + "\n"


def pages(results=RESULTS):
    """Each file that holds results, and what it should say."""
    return {results.with_suffix(".md"): page(results)} | contest_page.pages(results)


def anchor(title):
    return "".join(c for c in title.lower().replace(" ", "-") if c.isalnum() or c == "-")


def write(results=RESULTS):
    contest_page.write(results)
    full_size.draw(results)
    results.with_suffix(".md").write_text(page(results), "utf-8")


if __name__ == "__main__":
    write()
