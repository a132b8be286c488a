"""What the name of a column says about it."""

import re
from functools import lru_cache

#: What pandas, R and databases call an index that had no name of its own.
_INDEX = re.compile(
    r"unnamed: ?[\d.]+|\.\.\.\d+|__index_level_\d+__|level_\d|_?index|idx|row[ _.]?(names?|nr|no|num(ber)?|index)|#",
    re.IGNORECASE,
)
#: Things that are counted or named, rather than measured.
_THINGS = (
    "user|item|sample|subject|customer|client|patient|person|participant|individual|member|product|movie|"
    "account|order|record|row|obs|observation|case|cell|gene|doc|document|node|entity|session|store|station"
)
#: 'id' must be a word of its own, as 'lipid' and 'humid' are features. PLINK has FID, IID and SID.
_ID = re.compile(
    rf"(.* )?(id|ids|uid|uuid|guid|identifier)|id .+|[fise]id|barcode|({_THINGS}) ?(id|key|no|nr|idx)"
)
_ANY_KEY = re.compile(
    r"ids?|uid|uuid|guid|identifier|key|code|no|nr|number|(row|record|obs) ?(id|key|no|nr)?"
)
_DATE = re.compile(r"(.* )?(date|datetime)|day")
_MAYBE_LABEL = re.compile(rf"{_THINGS}|name|key|code|no|nr|number|date|time|timestamp|datetime")


def names_index(title: str) -> bool:
    return _INDEX.fullmatch(title.strip()) is not None


def names_id(title: str) -> bool:
    return _ID.fullmatch(_words(title)) is not None


def names_any_key(title: str) -> bool:
    """A name that every table may give its own key, so that two columns of that name need not hold the same."""
    return _ANY_KEY.fullmatch(_words(title)) is not None


def names_date(title: str) -> bool:
    return _DATE.fullmatch(_words(title)) is not None


def may_name_labels(title: str) -> bool:
    return names_id(title) or names_index(title) or _MAYBE_LABEL.fullmatch(_words(title)) is not None


@lru_cache(maxsize=16)
def _words(title: str) -> str:
    """'userId', 'USER_ID' and '#user.id' are all 'user id'."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))).lower()
