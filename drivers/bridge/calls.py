"""Calling a laboratory's functions: on a thread, with a deadline, and with faults put in words."""

import inspect
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, JsonValue

from labtomo.drivers.base import Driver, Options, Site
from labtomo.drivers.bridge.answers import UnusableAnswer
from labtomo.drivers.bridge.modules import source_digest
from labtomo.drivers.roles import Identity, PassingFault
from labtomo.errors import HardwareError, InputError

T = TypeVar("T")

_WAIT_SLICE_S = 0.05
_LONGEST_MESSAGE = 300


def _checked_name(text: str) -> str:
    module, _, function = text.partition(":")
    parts = (*module.split("."), *function.split("."))
    if module.endswith(".py") or not all(part.isidentifier() for part in parts):
        raise ValueError('Write "module:function", such as "mylab:move" for move in mylab.py')
    return text


FunctionName = Annotated[str, AfterValidator(_checked_name)]


class BridgeOptions(Options):
    #: The first arguments of each of the device's functions.
    args: list[JsonValue] = Field(default=[])
    #: False for a library that must be called from one thread, and so one call at a time.
    threads: bool = True
    #: How long a call may take, besides a gate's own time. It has no effect without threads.
    timeout_s: float = Field(default=120.0, gt=0)


class BridgeDriver(Driver):
    """A device made of functions. `connect` imports them, and nothing before it does."""

    def __init__(self, site: Site, config: Any, functions: dict[str, tuple[str, ...]]) -> None:
        """`functions` holds each option that names one, with the arguments that follow `args`."""
        super().__init__(site, config)
        if site.address:
            raise InputError(
                f"{self.name}: the python driver takes no address. If your functions need one, "
                "give it in args."
            )
        self._names: dict[str, str] = {
            key: name for key in functions if (name := getattr(config, key))
        }
        self._parameters, self._modules = functions, site.modules
        self._module_names = {name.partition(":")[0] for name in self._names.values()}
        self._modules.named |= self._module_names
        if not config.threads:
            self._modules.without_threads |= self._module_names
        # The same function with the same arguments is the same device.
        self.address, self.sub_address = next(iter(self._names.values())), repr(config.args)
        self._functions: dict[str, Callable[..., Any]] = {}
        self._digests: dict[str, str] = {}
        self._running: Future[Any] | None = None
        self._deadline = 0.0

    @property
    def _has_threads(self) -> bool:
        return not self._module_names & self._modules.without_threads

    def connect(self) -> Identity:
        self._functions = self._functions or {key: self._find(key) for key in self._names}
        return Identity(self.address)

    def settings(self) -> dict[str, str | float]:
        return {f"{module}_sha256": digest for module, digest in self._digests.items()}

    def close(self) -> None:
        self._functions = {}

    def _find(self, key: str) -> Callable[..., Any]:
        name = self._names[key]
        module_name, _, path = name.partition(":")
        try:
            module = self._modules.load(module_name)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        except (Exception, SystemExit) as error:
            # Such modules often open their instruments as they are imported.
            kind = InputError if isinstance(error, ImportError | SyntaxError) else HardwareError
            raise kind(f"{self.name}: importing {module_name} {self._raised(error)}") from error
        self._digests[module_name] = source_digest(module)
        function: object = module
        for part in path.split("."):
            function = getattr(function, part, None)
        if not callable(function):
            raise InputError(
                f"{self.name}: {module_name} has no function {path}. Define it, or correct the "
                f"option {key}."
            )
        arguments = [*map(repr, self.config.args), *self._parameters[key]]
        try:
            with suppress(ValueError):  # A function written in C may not tell its signature.
                inspect.signature(function, follow_wrapped=False).bind(*arguments)
        except TypeError as error:
            raise InputError(
                f"{self.name}: {name} cannot be called as {path}({', '.join(arguments)}): {error}. "
                "Correct the function or the option args."
            ) from None
        return function

    def _call(self, key: str, *values: float) -> Any:
        """Call a function here and now. Whatever it raises becomes a `PassingFault`."""
        if key not in self._functions:
            raise PassingFault(f"{self.name} is not connected. Connect first.")
        arguments = (*self.config.args, *values)
        call = f"{self._names[key]}({', '.join(map(repr, arguments))})"
        try:
            result = self._functions[key](*arguments)
        except (Exception, SystemExit) as error:
            raise PassingFault(f"{self.name}: {call} {self._raised(error)}") from error
        if inspect.iscoroutine(result) or inspect.isgenerator(result):
            result.close()
            raise InputError(
                f"{self.name}: {call} returned before doing its work. Write a plain function, "
                "without async or yield; it can use asyncio.run."
            )
        return result

    @contextmanager
    def _reading_the_answer(self, key: str) -> Iterator[None]:
        try:
            yield
        except UnusableAnswer as error:
            raise PassingFault(f"{self.name}: {self._names[key]} returned {error}.") from None

    def _raised(self, error: BaseException) -> str:
        """What went wrong, and the last line of the laboratory's own code that had a part in it."""
        frames = traceback.extract_tb(error.__traceback__)
        folder = self._modules.folder
        own = [frame for frame in frames if Path(frame.filename).is_relative_to(folder)]
        own = [frame for frame in own if "site-packages" not in Path(frame.filename).parts]
        where = f" in {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
        text = " ".join(str(error).split())[:_LONGEST_MESSAGE].rstrip(".")
        return f"raised {type(error).__name__}{where}: {text or 'no message'}."

    def _start(self, job: Callable[[], Any], duration_s: float = 0.0) -> None:
        """Begin `job` once the one before it has ended, so that a device is never called twice."""
        self._await_end()
        self._running = future = Future[Any]()
        self._deadline = time.monotonic() + duration_s + self.config.timeout_s

        def work() -> None:
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

        if self._has_threads:
            # An executor's thread would keep the program from ending while a call hangs.
            threading.Thread(target=work, name=self.name, daemon=True).start()
        else:
            work()

    def _finish(self) -> Any:
        """What the job that was begun last returns or raises."""
        self._await_end()
        assert self._running is not None
        return self._running.result()

    def _do(self, job: Callable[[], T], duration_s: float = 0.0) -> T:
        self._start(job, duration_s)
        result: T = self._finish()
        return result

    def _await_end(self) -> None:
        self.clock.checkpoint()
        while self._running and not wait([self._running], _WAIT_SLICE_S).done:
            self.clock.checkpoint()
            if time.monotonic() > self._deadline:
                raise PassingFault(
                    f"{self.name}: a call to {', '.join(sorted(self._module_names))} has not "
                    f"returned within its timeout_s of {self.config.timeout_s:g}. Check the "
                    "device, or raise that option."
                )
