"""What a summary says of a targeting curve."""

from collections.abc import Mapping, Sequence

from .._numerics.estimate import Estimate
from .layout import Block, Paragraph, Summary, Table
from .numbers import cells, header, with_interval


def summarise_curve(
    arms: Sequence[str],
    measure: str,
    level: float,
    gains: Mapping[float, tuple[Estimate, Estimate]],
    autoc: Estimate,
    qini: Estimate,
) -> Summary:
    """``gains`` holds, by share, the gains over treating nobody and over a lottery."""
    verdict = "there is no evidence that these priorities beat a lottery."
    if autoc.low > 0:
        verdict = "these priorities beat a lottery."
    elif autoc.high < 0:
        verdict = "these priorities do worse than a lottery. Check that higher means treat first."
    rows = [
        [f"{share:.0%}", with_interval(gain), with_interval(lift) * (share < 1)]
        for share, (gain, lift) in gains.items()
    ]
    blocks: list[Block] = [
        Paragraph(f"Verdict, from the AUTOC: {verdict}"),
        Table([header("Ranking", level), ["AUTOC", *cells(autoc)], ["Qini", *cells(qini)]]),
        Table([["Share treated", "Gain over treating nobody", "Gain over a lottery"], *rows]),
        Paragraph(f"A gain is the {measure}, averaged over everybody, treated or not."),
    ]
    return Summary(f"Targeting {arms[1]} against {arms[0]}", blocks, [], {})
