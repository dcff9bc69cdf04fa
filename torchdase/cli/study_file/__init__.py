"""The TOML file that describes a study."""

from torchdase.cli.study_file.file import StudyFile

__all__ = ["StudyFile"]
