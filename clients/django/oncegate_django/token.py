from dataclasses import dataclass, field
from typing import Any

from asgiref.sync import sync_to_async

from .sidecar import ask, logger


@dataclass
class Token:
    """What a view finds in request.token."""

    policy: str
    id: str  # safe to log
    subject: str
    payload: Any = field(repr=False)
    spent: bool  # False on a GET or HEAD under spend_on="submit"
    receipt: str = field(repr=False)

    def release(self) -> bool:
        """Undo this request's use, and say whether the link works again.

        The policy needs release_on: [asked].
        """
        if not self.spent:
            return True
        if not self.receipt:
            logger.error(
                "The link stays spent: add release_on: [asked] to policy %s",
                self.policy)
            return False
        answer = ask("release", self.policy, [("receipt", self.receipt)], {})
        self.spent = answer.status != 204
        if self.spent:
            logger.warning("The link stays spent: status %d", answer.status)
        return not self.spent

    async def arelease(self) -> bool:
        """Release, in an async view."""
        release = sync_to_async(self.release, thread_sensitive=False)
        return bool(await release())
