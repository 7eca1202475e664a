"""What is wrong with the library's handling of a drawn model, as lines of text."""

from grammar.coefficients import misreadings
from grammar.library import Built, described, load
from grammar.methods import estimators, euler_step, linear_responses, schemes, weights
from grammar.reader import Reader
from grammar.refusals import is_rightly_unread
from grammar.rewritings import rewritings

METHODS = (weights, euler_step, schemes, estimators, linear_responses)
ALL = (misreadings, *METHODS, rewritings)


def faults(drawn, checks=(misreadings,)):
    """Each check takes the library's reading and the reader's, and yields its findings."""
    reader, found = Reader(drawn.keys), []
    try:
        built = Built(load(drawn.text))
    except Exception as error:
        return [] if is_rightly_unread(error, reader) else [f"loading: {described(error)}"]
    for check in checks:
        if check is linear_responses and not drawn.is_linear:
            continue
        try:
            found += [f"{check.__name__}: {line}" for line in check(built, reader)]
        except Exception as error:
            found.append(f"{check.__name__}: {described(error)}")
    return found
