"""Capacity, as a tree of groups: the server, its networks, each network's pool, and offers."""

SERVER = 0
NOWHERE = -1  # the parent of a group whose places don't count towards the server's


class Places:
    """A place in a group is also a place in every group above it."""

    def __init__(self) -> None:
        self.parent = [NOWHERE]
        self.size = [0]
        self.used = [0]
        self._spare: list[int] = []

    def add(self, parent: int) -> int:
        if self._spare:
            group = self._spare.pop()
            self.parent[group] = parent
            return group
        self.parent.append(parent)
        self.size.append(0)
        self.used.append(0)
        return len(self.parent) - 1

    def remove(self, group: int) -> None:
        self.take(group, -self.used[group])
        self.size[group] = 0
        self._spare.append(group)

    def move(self, group: int, parent: int) -> None:
        self.take(self.parent[group], -self.used[group])
        self.parent[group] = parent
        self.take(parent, self.used[group])

    def take(self, group: int, count: int) -> None:
        while group >= 0:
            self.used[group] += count
            group = self.parent[group]

    def free(self, group: int) -> int:
        return self.size[group] - self.used[group]

    def full_group(self, group: int) -> int | None:
        """The lowest group, from this one up, that has no place left."""
        while group >= 0:
            if self.used[group] >= self.size[group]:
                return group
            group = self.parent[group]
        return None

    def is_within(self, group: int, ancestor: int) -> bool:
        while group not in (ancestor, -1):
            group = self.parent[group]
        return group == ancestor

    def room(self) -> list[int]:
        return [size - used for size, used in zip(self.size, self.used, strict=True)]
