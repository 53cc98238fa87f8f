"""Make sure that Ctrl-C is heard."""

import _thread
import functools
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def heeding_ctrl_c(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Python drops an interrupt that lands in JAX's callback for garbage collection. This sends it again."""

    @functools.wraps(function)
    def heeding(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        earlier = sys.unraisablehook

        def resend(dropped: "sys.UnraisableHookArgs") -> None:
            if issubclass(dropped.exc_type, KeyboardInterrupt):
                threading.Timer(0.02, _thread.interrupt_main).start()
            else:
                earlier(dropped)

        sys.unraisablehook = resend
        try:
            return function(*arguments, **options)
        finally:
            sys.unraisablehook = earlier

    return heeding
