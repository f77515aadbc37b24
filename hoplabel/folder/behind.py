"""Which boards an `apply` must visit for their labels, their application or their contacts."""

from codec.bundle import Bundle
from hoplabel.controller.records import Board, Part
from hoplabel.folder.state import State, Target
from hoplabel.folder.status import is_up_to_date


def has_new_contacts(wanted: Target, before: Target) -> bool:
    """Say whether every board needs other addresses. The gateways are among its contacts."""
    return wanted.contacts not in (None, before.contacts) or wanted.gateways != before.gateways


def has_same_build(wanted: Target, before: Target) -> bool:
    """Say whether the target asks for no other label, application or contact."""
    has_same_labels = (wanted.digest, wanted.revision) == (before.digest, before.revision)
    return has_same_labels and wanted.app in (None, before.app) and not has_new_contacts(wanted, before)


def boards_behind(state: State, bundle: Bundle, wanted: Target, before: Target) -> list[str]:
    """List the boards that an update in place must visit, whether their labels change or not.

    If no label changes, that is every board, so that a second `apply` makes sure of them all.
    """
    if wanted.revision == before.revision or has_new_contacts(wanted, before):
        return list(bundle.names)
    return [name for name in bundle.names if not is_up_to_date(state.store.boards[name], wanted, before)]


def _is_known(board: Board) -> bool:
    return bool(board.build or board.is_straggler or board.lacks & Part.CONTACTS)


def known_to_be_behind(state: State) -> list[str]:
    """List the boards that have missed the folder's target. One of which nothing is known yet is not among them."""
    target, boards, out_of_reach = state.target, state.store.boards, set()
    if state.bundle.lineage:
        holdings = state.holdings()
        out_of_reach = set(holdings.differing).difference(holdings.reachable)
    known = [name for name in state.bundle.names if _is_known(boards[name])]
    return sorted(out_of_reach.union(name for name in known if not is_up_to_date(boards[name], target, target)))
