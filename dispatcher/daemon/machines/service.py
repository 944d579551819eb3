"""The machines as the API sees them."""

from typing import Any

from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.machines.roster import Roster
from dispatcher.daemon.mqtt.sessions import Sessions


class MachineService:
    def __init__(self, roster: Roster, sessions: Sessions, driver: Driver) -> None:
        self._roster = roster
        self._sessions = sessions
        self._driver = driver
        self.secret_with_id, self.admit, self.serve = roster.secret_with_id, roster.admit, sessions.serve
        roster.on_revoked = self._cut_off

    def listed(self) -> list[dict[str, Any]]:
        def state(name: str) -> str:
            if not self._roster.has_joined(name):
                return "invited"
            return "serving" if self._sessions.is_connected(name) else "absent"

        return [
            {"name": name, "source": "joined", "state": state(name), "reason": None, "models": []}
            for name in sorted(self._roster.machines)
        ]

    async def invite(self, name: str, models: tuple[str, ...], expires_at: float) -> str:
        return await self._roster.invite(name, models, expires_at)

    async def remove(self, name: str) -> None:
        if name not in self._roster.machines:
            raise Refused("not_found", f"there is no machine named {name!r}")
        await self._roster.remove(name)

    def _cut_off(self, name: str) -> None:
        self._sessions.cut_off(name)
