"""A study: the settings that a consortium agrees on. Its file is also a Flower run config."""

import codecs
import csv
import io
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import tomli_w

from flwr_support import outcomes
from flwr_support.base.documents import hyphenated
from flwr_support.base.names import ColumnIndex, suggestion
from flwr_support.base.wording import printable
from flwr_support.errors import SupportError
from flwr_support.inputs.features import Features
from flwr_support.options import Options
from flwr_support.outcomes import target_roles
from flwr_support.protocol.planning import Plan
from flwr_support.report.selection import Selection
from flwr_support.result.release import Released
from flwr_support.transports.study_keys import (
    STUDY_VERSION,
    StudyKeys,
    check_file,
    given_options,
)

_OPTIONS = {hyphenated(option.name): option for option in fields(Options)}
_ALWAYS_SHOWN = ("rule", "alpha", "max-faulty")
_HEADING = "A study for flwr-support, and a run config for flwr run."


@dataclass(frozen=True, kw_only=True)
class Study:
    target: str
    plan: Plan
    event: str | None = None
    sites: int = 0
    """How many are expected; 0 for whoever is there."""
    names: tuple[str, ...] = ()
    """Those that are invited, if not all are."""
    quorum: int | None = None
    secure: bool = False
    title: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What readers are to see for a column or a feature, by its name as the study spells it."""
    na_values: tuple[str, ...] = ()
    """Codes for missing, which every site applies beside its own."""
    min_cell: int = 1
    """The least that any site applies."""
    known_values: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By role, all that the target or the event may hold, where the study lists them."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any], features: int | None = None) -> "Study":
        """From a run config. Where it lists no features, ``features`` is their number."""
        config = dict(config)
        keys = StudyKeys.parse(config)
        roles = target_roles(config)
        given = given_options(config)
        if len(roles) > 1 and given.get("outcome", "auto") == "auto":
            given["outcome"] = outcomes.with_roles(roles).name
        options = Options(**given)
        outcomes.check_roles(options.question.outcome, roles)
        if not keys.features and features is None:
            raise SupportError("the study lists no features; draft it with flwr-support study")
        study = cls(
            target=keys.target,
            plan=Plan(Features.of(keys.features or features or 0), options),
            event=roles.get("event"),
            sites=keys.num_clients or len(keys.nodes),
            names=keys.nodes,
            quorum=keys.quorum or None,
            secure=keys.secure,
            title=keys.title,
            na_values=keys.na_values,
            min_cell=keys.min_cell,
            known_values=keys.known_values,
        )
        return study.labelled(keys.labels)

    @classmethod
    def load(cls, path: Path) -> "Study":
        config = read_toml(path)
        if "round" in config:
            raise SupportError(f"{path} is the file of a later round; give the study itself")
        return cls.from_file(config, path)

    @classmethod
    def from_file(cls, config: dict[str, Any], path: Path) -> "Study":
        """Stricter than a run config, which may hold the keys of an app."""
        try:
            check_file(config)
            return cls.from_config(config)
        except SupportError as error:
            raise SupportError(f"{path}: {error}") from error

    @property
    def roles(self) -> dict[str, str]:
        return target_roles(vars(self))

    @property
    def changed(self) -> dict[str, object]:
        """The options that are not at their defaults."""
        values = {key: getattr(self.plan.options, option.name) for key, option in _OPTIONS.items()}
        return {key: values[key] for key in sorted(values) if values[key] != _OPTIONS[key].default}

    @property
    def site_settings(self) -> dict[str, object]:
        """What every site applies, as far as it is set."""
        settings: dict[str, object] = {}
        if self.na_values:
            settings["na-values"] = self.na_values
        if self.min_cell > 1:
            settings["min-cell"] = self.min_cell
        return settings

    def describing(self, selection: Selection) -> Selection:
        """A result of this study, with what only the study knows of it."""
        known: dict[str, Any] = {
            "target": self.target or None,
            "event": self.event,
            "na_values": self.na_values,
            "title": self.title,
            "labels": dict(self.labels),
        }
        if isinstance(selection, Released):
            return Selection.of(Released(selection.release.model_copy(update=known)))
        return replace(selection, **known, min_cell=self.min_cell)

    def labelled(self, entries: Sequence[str]) -> "Study":
        """With these labels, each given as COLUMN=LABEL."""
        if not entries:
            return self
        named = [*self.roles.values(), *self.plan.options.question.untested]
        named += self.plan.features.labels
        columns = (re.split("[=<>]|!=", name)[0] for name in named)
        index = ColumnIndex(list(dict.fromkeys([*named, *columns])))
        labels = {}
        for entry in entries:
            position, label = index.find(entry) or (0, None)
            if not label:
                hint = suggestion(entry.partition("=")[0], index.names)
                raise SupportError(
                    f"the label '{printable(entry, 60)}' is not COLUMN=LABEL for a column of the "
                    f"study, in double quotes if it holds a comma{hint}"
                )
            labels[index.names[position]] = label
        return replace(self, labels=labels)

    def to_toml(self, remark: str = "", heading: str = _HEADING) -> str:
        """With a comment on each key, and ``remark`` above the features.

        A key that is not set is left out, so that releases that do not know it can read the file.
        """
        labels = "".join(f"{_one_string(['='.join(entry)])},\n" for entry in self.labels.items())
        entries: list[tuple[str, object, str]] = [
            ("study-version", STUDY_VERSION, ""),
            ("title", self.title or None, ""),
            ("target", self.target, "The column to explain. NAME=LEVEL counts that level as 1."),
            ("event", self.event, "The column that tells an event from a censored time."),
            *(
                (f"{role}-values", _one_string(values), f"A site whose {role} has another stops.")
                for role, values in self.known_values.items()
            ),
            ("num-clients", self.sites, "The sites that are to vote."),
            ("nodes", _one_string(self.names) or None, "Their names; no other site is counted."),
            ("secure", self.secure or None, "Mask the votes with SecAgg+."),
            ("na-values", _one_string(self.na_values) or None, "Codes for missing, at every site."),
            ("min-cell", self.site_settings.get("min-cell"), "No evidence on a rarer value."),
        ]
        for key, option in _OPTIONS.items():
            value = getattr(self.plan.options, option.name)
            if key in _ALWAYS_SHOWN or key in self.changed:
                shown = _one_string(value) if isinstance(value, tuple) else value
                entries.append((key, shown, option.metadata["help"]))
        columns = groupby(self.plan.features.labels, key=lambda name: name.partition("=")[0])
        lines = "".join(f"{_one_string(list(levels))},\n" for _, levels in columns)
        about = "One column a line; text as COLUMN=LEVEL."
        if remark:
            about += f"\n# {remark}"
        entries.append(("features", lines, about))
        entries.append(("labels", labels or None, "As COLUMN=LABEL."))
        blocks = [_block(*entry) for entry in entries if entry[1] is not None]
        return "\n".join([f"# {heading}", *blocks])


def read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # by PowerShell's >
        return tomllib.loads(data.decode("utf-16" if marked else "utf-8-sig"))
    except ValueError as error:
        raise SupportError(f"{path} is not a study file: not TOML in UTF-8 ({error})") from error


def _block(key: str, value: object, comment: str) -> str:
    line = tomli_w.dumps({key: value}, multiline_strings=True)
    return f"# {comment}\n{line}" if comment else line


def _one_string(names: Sequence[str]) -> str:
    """The inverse of ``name_list``."""

    def quoted(name: str) -> str:
        text = io.StringIO()
        quoting = csv.QUOTE_ALL if name.startswith("[") else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="", quoting=quoting).writerow([name])  # type: ignore[arg-type]
        return text.getvalue()

    return ", ".join(map(quoted, names))
