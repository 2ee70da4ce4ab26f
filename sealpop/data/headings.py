"""What a heading says of its column: pups or something else, counts or their errors, and of which region."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sealpop.data.cells import Cell
from sealpop.data.dates import MONTHS, is_dated
from sealpop.data.table import name_key

PUP_NAMES = ("pups", "pupproduction", "production", "pupcount", "pupcounts", "pupsborn")
COUNT_NAMES = (*PUP_NAMES, "estimate", "count", "counts")
COUNT_WORDS = r"pup[ _.]?(production|counts?)|pups|production|estimate|counts?"
ROLES = {
    "se": r"s\.?e\.?|s\.?d\.?|std|std?[ _.]*(err(or)?|dev)|standard[ _.]?(error|deviation)",
    "cv": r"%? ?cv[ _]*(\(?%\)?|percent|pct)?",
    "limit": r"(95%? ?)?(lower|upper|lcl|ucl|lci|uci|ci|min|max|lo|hi|low|high)([ _.]?(95%?|ci|cl|limit|count))*",
}
BARE_TOTAL = re.compile(
    r"((sub|grand)[\W_]*)?(totals?|sum|overall|combined)([\W_]+(of[\W_]+)?(pups|production|counts?|all))?\W*"
    r"|all([\W_]+(regions|colonies|sites))?",
    re.I,
)
NAMED_TOTAL = re.compile(r"(.*[\W_])?(sub|grand)?(totals?|sum|overall|combined)([\W_].*)?", re.I)


def _words(text: str) -> frozenset[str]:
    return frozenset(word + ending for word in text.split() for ending in ("", "s"))


PUP_WORDS = _words("pup production prod birth born")
# These say how something was counted, and name nothing.
PLAIN_WORDS = _words(
    "count counted estimate estimated est number num no peak max maximum min minimum mean average median total "
    "live alive raw corrected adjusted of the all value abundance annual"
)
OTHER_WORDS = _words(
    "adult male female bull cow mother juvenile yearling subadult immature weaner weaned whitecoat moulted molted "
    "dead death died mortality stillborn harvest harvested cull culled removed bycatch tagged marked "
    "effort survey flight visit observer hour day doy date week month time method source aerial ground drone "
    "temp temperature sst nao enso ice wind rain rainfall tide weather sandeel krill "
    "lat latitude lon lng longitude easting northing km ha mass weight kg age sex stage class species type "
    "rate ratio percent pct proportion growth change trend density survival fecundity variance note comment"
)
# Bull Rock is a place, whatever a bull is.
PLACE_WORDS = _words(
    "island isle islet rock skerry skerries holm bay cove beach head point cape ness reef ledge bank sand spit "
    "sound firth loch harbour harbor creek river coast sea shore cave stack atoll inlet"
)
# Several columns may give one series, each by another statistic. The first of these is preferred, after none at all.
STATISTICS = (
    *("mean", "average", "avg", "observed", "raw", "median", "mode", "corrected", "adjusted", "smoothed", "fitted"),
    *("variance", "var", "iqr", "quantile", "n"),
)
QUANTILE = re.compile(r"\b[qp](0\d+|2\.5|5|25|50|75|9[05]|97\.?5)\b|\b\d\d?(\.\d)? ?%|\bsample size\b")
# What follows "Upper" in the heading of an interval's end, as against the name of a place.
INTERVAL_WORDS = PUP_WORDS | PLAIN_WORDS | _words("bound limit end quantile quartile percentile range hpd hdi cri n")


def statistic_of(heading: str) -> tuple[str, int]:
    """Whose statistic a heading such as "Orkney median" names, and its place in `STATISTICS`; −1 if it names none."""
    words = re.findall(r"[^\W_]+", QUANTILE.sub("quantile", heading.casefold().replace("_", " ")))
    ranks = [STATISTICS.index(word) for word in words if word in STATISTICS]
    return " ".join(word for word in words if word not in STATISTICS), min(ranks, default=-1)


def parts_of_a_year(headings: Sequence[str]) -> list[str]:
    """Those that are months, or that make up a year's quarters or seasons."""
    keys = {name_key(heading): heading for heading in headings}
    months = [name for key, name in keys.items() if len(key) > 2 and any(month.startswith(key) for month in MONTHS)]
    if len(months) > max(1, len(headings) / 2):
        return months
    cycles = [[f"{stem}{k:0{digits}}" for k in range(1, 13)] for stem in ("", "m", "month") for digits in (1, 2)]
    cycles += [[f"{stem}{k}" for k in range(1, 5)] for stem in ("q", "qtr", "quarter")]
    cycles += [["spring", "summer", third, "winter"] for third in ("autumn", "fall")]
    whole = (cycle for cycle in cycles if set(cycle) <= set(keys) and len(keys) <= len(cycle) + 1)
    return [keys[key] for key in next(whole, ())]


def role_of(heading: str) -> tuple[str, str]:
    """What a heading such as "Sable SE" says its column is, and whose."""
    for role, words in ROLES.items():
        for pattern in (rf"(?P<of>.*?)(^|[ _.(\[-]+)({words})[)\]]?", rf"({words})[ _.(-]+(?P<of>.+?)\)?"):
            if found := re.fullmatch(pattern, heading, re.I):
                return role, region_of(found["of"])
    return "count", region_of(heading)


def region_of(heading: str) -> str:
    """The heading without a word such as "pups" at either end."""
    return re.sub(rf"(^|[ _.(-]+)({COUNT_WORDS})\)?$|^({COUNT_WORDS})[ _.-]+", "", heading, flags=re.I)


def stem_of(name: str) -> str:
    """The name without an ending such as _N, which is north unless something shows that it is a number."""
    return re.sub(r"[ _.(-]+(n|nhat|no\.?|num|number|est|mean|abundance|total)\)?$", "", name, flags=re.I)


@dataclass(frozen=True)
class Sense:
    """`place` is what is left of a heading without the words that are known to name no region."""

    heading: str
    place: str
    says_pups: bool
    says_count: bool
    says_other: bool

    @classmethod
    def of(cls, heading: str) -> "Sense":
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
        known = PUP_WORDS | PLAIN_WORDS | OTHER_WORDS
        place = [word for word in words if word not in known and (word != "n" or words == ["n"])]
        return cls(
            heading,
            " ".join(place) if words else heading,
            says_pups=not PUP_WORDS.isdisjoint(words),
            says_count=not PUP_WORDS.isdisjoint(words) or region_of(heading) != heading,
            says_other=not OTHER_WORDS.isdisjoint(words) and PLACE_WORDS.isdisjoint(words),
        )


def pup_series(headings: Sequence[str]) -> tuple[list[str], str]:
    """Those that head counts of pups; or, if that is unclear, the reason why."""
    senses = [Sense.of(heading) for heading in headings]
    if len(senses) < 2:
        return list(headings), ""
    possible = [one for one in senses if not one.says_other]
    places = [one for one in possible if one.place and not NAMED_TOTAL.fullmatch(one.heading)]
    unplaced = [one for one in possible if not one.place and not (places and BARE_TOTAL.fullmatch(one.heading))]
    by_key = {name_key(one.heading): one.heading for one in reversed(senses)}
    exact = [by_key[key] for key in COUNT_NAMES if key in by_key]
    saying = [one.heading for one in unplaced if one.says_pups]
    if exact and (name_key(exact[0]) in PUP_NAMES or not saying):
        return exact[:1], ""
    if saying:
        return saying, _either(saying, "may each be the count of pups")
    dated = [heading for heading in headings if len(heading) > 2 and is_dated(Cell(heading, "", 0))]
    if len(dated) > 1:
        return [], _either(dated, "are dates, not regions")
    if not possible or (unplaced and len(possible) > 1):
        return [], _either(list(headings), "are not all regions, and none is plainly the count of pups")
    marked = [one for one in places if one.says_count]
    if marked and (bare := [one for one in places if not one.says_count]):
        return [], f"{marked[0].heading!r} says that it holds counts and {bare[0].heading!r} does not"
    for one in senses:
        if one.says_other and one.place and not marked and one.place not in {other.place for other in places}:
            return [], f"{one.heading!r} may be a region, or may not hold pups"
    return [one.heading for one in possible], ""


def _either(headings: list[str], doubt: str) -> str:
    return f"{', '.join(map(repr, headings[:6]))} {doubt}" if len(headings) > 1 else ""
