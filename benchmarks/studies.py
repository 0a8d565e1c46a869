"""The studies behind docs/results.md, in the order in which they are run, with their claims."""

from dataclasses import dataclass

from claims import Claim, leads, near

# Five tests fall in the last fifth of the rounds, and every seed meets the same cell.
COMMON = ("size=reduced", "eval_every=8", "eval_tail_only=true", "channel.placement=quantiles")

SKEW, GAIN, FADING = "partition.dirichlet", "channel.reference_gain_db", "channel.fading"
POWER, DEADLINE, BITS = "channel.power_dbm", "channel.deadline_s", "quantizer.bits"
BASELINES = ("dds", "scheduling", "one_bit")
GLOBAL, LOCAL, SEEDED, NO_REUSE = (
    f"spfl (compensation={kind})" for kind in ("global", "local", "seed", "none")
)
ONCE, TWICE = (f"spfl (sign_retransmissions={tries})" for tries in (0, 1))
SCA, BARRIER, DUAL, EVEN = (
    f"spfl (allocator={name})" for name in ("sca", "barrier", "dual", "uniform")
)
NORMALIZED = "spfl (normalized=true)"
LOCAL_NORMALIZED = "spfl (compensation=local, normalized=true)"
PUBLISHED_LEADS = {0.1: 9.96, 0.01: 8.47}
SLACK = "mean_bound - mean_loss_change"
BIAS = "mean_estimate_bias / mean_gradient_energy"


@dataclass(frozen=True)
class Study:
    """One `spfl compare`. `shows` holds the caption and the figure of each further table."""

    name: str
    title: str
    about: str
    words: tuple
    claims: list
    shows: tuple = ()
    common: tuple = COMMON
    data: str = "cifar"


def headline():
    """The paper's main claim, by its own margins and by any."""
    return [
        leads(
            f"SP-FL leads the baselines by {lead} points at Dirichlet {skew}",
            "spfl",
            BASELINES,
            {SKEW: skew},
            by=lead,
        )
        for skew, lead in PUBLISHED_LEADS.items()
    ] + [
        leads(f"SP-FL leads them at all, at Dirichlet {skew}", "spfl", BASELINES, {SKEW: skew})
        for skew in PUBLISHED_LEADS
    ]


def closeness(method="spfl", name="SP-FL"):
    """That a method is close to error-free training at each of the headline's skews."""
    return [
        near(f"{name} is close to error-free at Dirichlet {s}", method, "error_free", {SKEW: s})
        for s in PUBLISHED_LEADS
    ]


def where_it_pays():
    questions = (
        ("Sign reuse pays", "spfl", NO_REUSE),
        ("The allocator pays", "spfl", EVEN),
        ("SP-FL leads DDS", "spfl", "dds"),
        ("With `local`, SP-FL leads DDS", LOCAL, "dds"),
    )
    return [
        leads(f"{text}: {words}, {gain} dB", method, rival, {SKEW: skew, GAIN: gain})
        for text, method, rival in questions
        for skew, words in (("null", "IID"), (0.5, "Dirichlet 0.5"), (0.1, "Dirichlet 0.1"))
        for gain in (-25, -35, -45)
    ]


def bits_at(bits, power):
    return "spfl", {BITS: bits, POWER: power}


def with_devices(count):
    return "spfl", {"devices": count}


def on_data(name):
    return "spfl", {"partition": name}


def why_it_trails():
    cosine = "mean_estimate_cosine", "in cosine"
    questions = (
        ("SP-FL's ĝ points nearer to g than DDS's", "dds", *cosine),
        ("Sign reuse turns ĝ towards g", NO_REUSE, *cosine),
        ("SP-FL's ĝ has more bias than DDS's", "dds", BIAS, "of ‖g‖²"),
    )
    return [
        Claim(f"{text}, {words}", ("spfl", at), ((rival, at),), figure=figure, unit=unit)
        for text, rival, figure, unit in questions
        for at, words in (({SKEW: "null"}, "on IID data"), ({SKEW: 0.1}, "at Dirichlet 0.1"))
    ]


STUDIES = [
    Study(
        "non_iid",
        "Label skew",
        "The paper's headline. Its leads, given in %, are read as points.",
        ("experiment=non_iid",),
        headline() + closeness() + closeness("spfl_plus", "Ours: SP-FL+"),
    ),
    Study(
        "compensation",
        "Compensation",
        "What stands in for lost moduli.",
        ("experiment=compensation",),
        [leads("Local compensation beats global", LOCAL, GLOBAL)]
        + [
            leads(f"SP-FL leads the baselines with `{kind}`", method, BASELINES)
            for kind, method in (("global", GLOBAL), ("local", LOCAL), ("seed", SEEDED))
        ],
    ),
    Study(
        "power",
        "Transmit power",
        "Each device's power, from 10 dB below the paper's to 10 dB above.",
        ("experiment=power",),
        [
            leads("SP-FL leads the baselines at −14 dBm", "spfl", BASELINES, {POWER: -14}),
            leads("One-bit is the best baseline there", "one_bit", BASELINES[:2], {POWER: -14}),
            near("SP-FL is close to error-free at 6 dBm", "spfl", "error_free", {POWER: 6}),
        ],
    ),
    Study(
        "deadline",
        "Deadline",
        "The time allowed for one transmission.",
        ("experiment=deadline",),
        [
            leads(f"SP-FL leads the baselines at {time} s", "spfl", BASELINES, {DEADLINE: time})
            for time in (0.1, 0.5, 2.5)
        ],
    ),
    Study(
        "map",
        "Where sign reuse and the allocator pay",
        "Not in the paper. `compensation=none` gives no weight to signs whose moduli are lost, and "
        "`allocator=uniform` shares power and band evenly. A Dirichlet value of null is IID.\n\n"
        "**Reading.** The allocator pays on the weakest link, at every skew, and shows no gain on "
        "the others. Sign reuse shows a small gain in two cells, both on the strongest link. In no "
        "cell does SP-FL lead DDS, with or without `local`. The intervals cover the seeds and not "
        "the [choice of tuned values](compare.md#how-it-searches), which alone can move a figure "
        "by 2 points: that may be all there is to the losses of sign reuse and the allocator on "
        "IID data at −35 dB. It moves a figure by more where training is barely stable, as for "
        "`uniform` at −45 dB, and for `local` at Dirichlet 0.1 and −35 dB. Read those for their "
        "sign, not their size.",
        ("experiment=map",),
        where_it_pays(),
    ),
    Study(
        "estimates",
        "Why: the quality of each estimate",
        "Not in the paper. ĝ against the true mean g of the round's gradients, averaged over "
        "rounds. A tuned step can make up for a wrong length, but not for a wrong direction. "
        "The settings and seeds are those of `map` at −35 dB.\n\n"
        "**Reading.** Reusing signs does turn ĝ towards g, as the paper argues, but not as far as "
        "DDS's whole packets do. SP-FL's error is about DDS's or less, yet over half of it is "
        "bias, which does not average out over rounds, where most of DDS's is noise, which does. "
        "Label skew doubles the bias of both. Bias here includes a wrong length, and its claims "
        "were added once the tables were known, so the cosine is the firmer evidence.",
        ("experiment=estimates",),
        why_it_trails(),
        shows=(
            ("Cosine of ĝ and g", "mean_estimate_cosine"),
            ("‖E ĝ − g‖² over ‖g‖²", BIAS),
            ("‖ĝ − g‖² over ‖g‖²", "mean_estimate_error / mean_gradient_energy"),
        ),
    ),
    Study(
        "retransmission",
        "Retransmission",
        "A lost sign packet is sent once more. Every run has the same airtime, 100 s, so a round "
        "that sends again leaves less time for others.",
        ("experiment=retransmission", "method=spfl,dds,scheduling,one_bit", "airtime_s=100"),
        [
            leads("Sending signs again helps", TWICE, ONCE),
            leads("With it, SP-FL leads the baselines", TWICE, BASELINES),
        ],
    ),
    Study(
        "bits",
        "Bits for a modulus",
        "SP-FL+ has its own codec, so its figure is the same for any number of bits.",
        ("experiment=bits",),
        [
            Claim(
                "Accuracy peaks between 1 and 6 bits",
                bits_at(3, -4),
                (bits_at(1, -4), bits_at(6, -4)),
            ),
            Claim("At 6 dBm the peak has moved up from 3 bits", bits_at(6, 6), (bits_at(3, 6),)),
        ],
    ),
    Study(
        "devices",
        "Number of devices",
        "Each has up to 2,000 examples, and they share one band.",
        ("experiment=devices",),
        [
            leads(f"SP-FL leads the baselines with {k} devices", "spfl", BASELINES, {"devices": k})
            for k in (10, 20, 30)
        ]
        + [
            Claim("Accuracy rises from 10 devices to 20", with_devices(20), (with_devices(10),)),
            Claim("It falls again by 30", with_devices(20), (with_devices(30),)),
        ],
    ),
    Study(
        "allocators",
        "Allocators",
        "`barrier` is the paper's low-complexity method, and `dual` is ours. The seconds are wall "
        "time on a busy machine, so only large ratios mean much.",
        ("experiment=allocators",),
        [
            near(f"`barrier` is close to `sca` with {k} devices", BARRIER, SCA, {"devices": k})
            for k in (20, 30)
        ]
        + [
            Claim(
                "`sca` takes longer than `barrier` with 30 devices",
                (SCA, {"devices": 30}),
                ((BARRIER, {"devices": 30}),),
                figure="allocation_s",
                unit="s",
            ),
            near("Ours: `dual` is close to `sca` with 30 devices", DUAL, SCA, {"devices": 30}),
        ],
        shows=(("Seconds spent allocating", "allocation_s"),),
    ),
    Study(
        "departures",
        "Departures from the paper",
        "At Dirichlet 0.1. [The paper](paper.md#departures) explains each setting.",
        ("experiment=departures",),
        [
            leads(f"{text}, with {fading} fading", method, rival, {FADING: fading} | tensor)
            for tensor in [{"quantizer.range": "tensor"}]
            for text, method, rival in (
                ("Weights that sum to one help", NORMALIZED, "spfl"),
                ("SP-FL leads DDS", "spfl", "dds"),
                ("With those weights and `local`, it leads DDS", LOCAL_NORMALIZED, "dds"),
            )
            for fading in ("independent", "shared")
        ]
        + [
            Claim(
                "A range for each tensor beats the paper's one range",
                ("spfl", {FADING: "independent", "quantizer.range": "tensor"}),
                (("spfl", {"quantizer.range": "vector"}),),
            )
        ],
    ),
    Study(
        "bound",
        "Theorem 1",
        "The bound beside the change in the full training loss. The theorem has no momentum and "
        "the paper sets Lη = 1, so only the step is tuned.",
        ("experiment=bound", "server.momentum=0", "allocator.smoothness=1"),
        [
            Claim(f"{text}, {name}", on_data(name), (None,), figure=figure, unit="a round")
            for text, figure in (
                ("The bound holds on average", SLACK),
                (
                    "It is close: its slack is less than the change itself",
                    f"abs(mean_loss_change) - ({SLACK})",
                ),
            )
            for name in ("iid", "dirichlet")
        ]
        + [
            Claim(
                "It is looser on non-IID data",
                on_data("dirichlet"),
                (on_data("iid"),),
                figure=SLACK,
                unit="a round",
            )
        ],
        shows=(
            ("Change in the loss in a round", "mean_loss_change"),
            ("The bound on it", "mean_bound"),
            ("Share of the rounds within the bound", "bound_held"),
        ),
    ),
]
