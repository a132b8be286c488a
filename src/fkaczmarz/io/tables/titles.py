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
#: 'id' must be a word of its own, as 'lipid' and 'humid' are features. PLINK has FID, IID and SID, and NHANES SEQN.
_ID = re.compile(
    rf"(.* )?(id|ids|uid|uuid|guid|identifier)|id .+|[fise]id|seqn|barcode|({_THINGS}) ?(id|key|no|nr|idx)"
)
#: A row's number in its sheet or survey, such as S.No, Sr. No. or Lfd. Nr.
_COUNTER = re.compile(
    r"(s|sl|sr|ser|serial|seq|sequence|lfd|line|entry|roll|row|rec|obs|case) ?(no|nr|num|number)|"
    r"sn|sl|sr|lp|stt|serial|seq|sequence|no|nr|num|nro|nº|n°|№|row|obs|record|counter|序号|番号|번호"
)
#: What may count 1, 2, 3 and still be a feature.
_VARIABLE = re.compile(
    r"[a-z]\d*|(.* )?(time|trend|year|yr|quarter|month|week|day|hour|period|age|step|dose|degree|rank|level)s?( .*)?"
)
#: 'sales to date' is an amount.
_DATE = re.compile(r"(?!.*\b(to|till|until|by|per|at) date$)((.* )?(date|datetime)|day)")
_MAYBE_LABEL = re.compile(rf"{_THINGS}|name|key|code|no|nr|number|date|time|timestamp|datetime")


def names_index(title: str) -> bool:
    return _INDEX.fullmatch(title.strip()) is not None


def names_id(title: str) -> bool:
    return _ID.fullmatch(_words(title)) is not None


def names_counter(title: str) -> bool:
    return any(_COUNTER.fullmatch(name) for name in (_words(title), title.strip().lower()))


def is_unnamed(title: str) -> bool:
    """Whether a column of labels has no name, or only one that any index or counter may have. R's is X."""
    return title in ("", "X") or names_index(title) or names_counter(title)


def names_variable(title: str) -> bool:
    return _VARIABLE.fullmatch(_words(title)) is not None


def names_date(title: str) -> bool:
    return _DATE.fullmatch(_words(title)) is not None


def may_name_labels(title: str) -> bool:
    return names_id(title) or names_index(title) or _MAYBE_LABEL.fullmatch(_words(title)) is not None


@lru_cache(maxsize=16)
def _words(title: str) -> str:
    """'userId', 'USER_ID' and '#user.id' are all 'user id'."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))).lower()
