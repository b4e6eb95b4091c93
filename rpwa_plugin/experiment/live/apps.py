"""Noticing from its switch's counters that an app has stopped answering. All in wall seconds."""

_UNANSWERED = 3
_LOOKS = 2  # the two counters are not read at one instant


class AppWatch:
    def __init__(self, patience_s: float, now: float) -> None:
        self._patience_s, self._active_at = patience_s, now
        self._requests = self._replies = self._unanswered = self._looks = 0
        self._first_unanswered_at = now

    def look(self, now: float, requests: int, replies: int) -> bool:
        """True if requests have kept arriving for longer than any takes, and no reply has left."""
        if (requests, replies) != (self._requests, self._replies):
            self._active_at = now
        if replies != self._replies or requests < self._requests:
            self._unanswered = self._looks = 0
        elif requests > self._requests:
            if not self._unanswered:
                self._first_unanswered_at = now
            self._unanswered += requests - self._requests
        self._requests, self._replies = requests, replies
        waited_s = self._active_at - self._first_unanswered_at
        self._looks += self._unanswered >= _UNANSWERED and waited_s > self._patience_s
        return self._looks >= _LOOKS

    def is_idle(self, now: float) -> bool:
        return now - self._active_at > self._patience_s
