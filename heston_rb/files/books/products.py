"""Finds the words of a product's name that nothing accounts for. Any of them may be a term."""

import re
import unicodedata
from collections.abc import Collection

from heston_rb.files import vocabulary
from heston_rb.files.columns import Cell
from heston_rb.files.descriptions import is_known_word, without_phrases

# Words that leave the payments as the row's columns state them.
_HARMLESS = frozenset(
    "bull bear derivative derivatives "
    "a an the of on with due exp expiry expiring maturity strike struck at options opt otc "
    "listed exchange traded flex regular equity equities index stock share etf fx currency "
    "commodity crypto contract leg hedge covered protective warrant atm itm otm note notes "
    "certificate certificates security securities structured phoenix contingent conditional "
    "coupon coupons income interest yield p pa ki average averaging fixed price rate "
    "continuous d w m y yr day days week weeks month months year years weekly weeklys monthly "
    "quarterly semi annual semiannual leap leaps jan feb mar apr may jun jul aug sep sept oct "
    "nov dec january february march april june july august september october november "
    "december".split()
)
# In capitals these look like tickers, but they name terms.
_SHORT_TERMS = frozenset(
    "aki best bo bof bonus brc cap capped eki floor gap gear least lite lock mini multi otko "
    "power range ratio rc reset shout step tarf turbo twin wo wof worst".split()
)
_LONGEST_TICKER = 5
_WORD = re.compile(r"[^\W\d_]+(?:&[^\W\d_]+|\d[^\W\d_]\b)?")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])")
_QUOTE_CURRENCY = re.compile(rf"/({'|'.join(sorted(vocabulary.CURRENCIES))})[TC]?$")
_UNDERLYING = re.compile(r"\b(?:on|linked to) (.*?)(?= with\b| without\b| due\b|[(\[]|$)", re.I)
_SEVERAL = re.compile(r"\S+ ?(?: and | or |/(?![A-Z]\b)|\+|,(?! ?(?:inc|ltd)\b)) ?[^\W\d]", re.I)


def names_several(underlying: str | None) -> bool:
    """As "AAA, BBB" does, and neither "BRK/B" nor "BTC/USD"."""
    name = _QUOTE_CURRENCY.sub("", underlying or "")
    return bool(_SEVERAL.search(name))


def unknown_word(underlyings: Collection[str], cell: Cell) -> str:
    """The first such word, or "". A name may have numbers, dates and one underlying.

    The book's `underlyings` may be written in any way, and others must look like tickers.
    """
    text = " ".join(unicodedata.normalize("NFKC", str(cell)).split())
    text = _CAMEL_CASE.sub(" ", text)
    has_small_letters, has_underlying = not text.isupper(), False
    if named := _UNDERLYING.search(text):
        if several := _SEVERAL.search(named[1]):
            return str(named[1][several.start() :])
        terms = [word for word in _WORD.findall(named[1]) if _names_a_term(word)]
        text = " ".join([text[: named.start()], *terms, text[named.end() :]])
        has_underlying = True
    for place, word in enumerate(_WORD.findall(without_phrases(text))):
        if word.lower() in _HARMLESS or word in vocabulary.CURRENCIES or is_known_word(word):
            continue
        # Among capitals only its place tells a ticker from a word.
        stands_out = has_small_letters or (place == 0 and text.startswith(word))
        is_ticker = word.isupper() and len(word) <= _LONGEST_TICKER and not _names_a_term(word)
        if has_underlying or not ((stands_out and is_ticker) or word in underlyings):
            return str(word)
        has_underlying = True
    return ""


def _names_a_term(word: str) -> bool:
    return word.lower() in _SHORT_TERMS or bool(vocabulary.NOTE_TERM.search(word))
