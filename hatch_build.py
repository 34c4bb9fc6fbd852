"""Build hook: an editable install sees the four top-level folders through links."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class LinkFolders(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            return
        for name in ("kernels", "formulations", "network", "bench"):
            link = Path(self.root, "src", "gridhedge", name)
            if not link.is_symlink():
                link.symlink_to(Path("..", "..", name), target_is_directory=True)
