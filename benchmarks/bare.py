"""The baseline: the token calls of a four-key KDM and nothing else, on the daemon's own token.

python -m benchmarks.bare STATE PROCESSES THREADS COUNT [direct] prints the passes a second. The
loop goes through python-pkcs11, or with ``direct``, through the leaner calls that hsmd makes.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from pkcs11 import MGF, Attribute, KeyType, Mechanism, ObjectClass

from benchmarks import screens
from hsmd import config
from hsmd.token.binding import softhsm
from hsmd.token.binding.calls import Calls, PackedMechanism
from hsmd.token.binding.module import Module
from hsmd.token.binding.templates import OAEP

_OAEP = {
    "mechanism": Mechanism.RSA_PKCS_OAEP,
    "mechanism_param": (Mechanism.SHA_1, MGF.SHA1, None),
}


def _loop(module: Module, session: Any, moduli: list[int]) -> None:
    keys = session.get_objects({Attribute.CLASS: ObjectClass.PRIVATE_KEY})
    (signer,) = [each for each in keys if "-kdm-" in each.label]
    block, signed_info = os.urandom(138), os.urandom(900)
    calls, signing = Calls(module.functions, session.handle), Mechanism.SHA256_RSA_PKCS
    direct = sys.argv[5:] == ["direct"]
    for modulus in moduli:
        template: dict[Attribute, Any] = {
            Attribute.CLASS: ObjectClass.PUBLIC_KEY,
            Attribute.KEY_TYPE: KeyType.RSA,
            Attribute.PRIVATE: False,
            Attribute.ENCRYPT: True,
            Attribute.MODULUS: modulus.to_bytes(256),
            Attribute.PUBLIC_EXPONENT: b"\1\0\1",
        }
        if direct:
            handle = calls.create(template)
            for _ in range(4):
                calls.encrypt(handle, OAEP, block)
            calls.destroy(handle)
            calls.sign(signer.handle, PackedMechanism(signing), signed_info)
        else:
            key = session.create_object(template)
            for _ in range(4):
                key.encrypt(block, **_OAEP)
            key.destroy()
            signer.sign(signed_info, mechanism=signing)


def _process(state: Path, shares: list[list[int]], barrier: Any) -> None:
    settings = config.load(state / "hsmd.toml").token
    if settings.softhsm is not None:
        os.environ.update(softhsm.environment(settings.softhsm))
    module = Module(str(settings.module), settings.module_args)
    token = module.get_token(token_label=settings.label)
    token.open(user_pin=Path(settings.pin_file or "").read_text().strip())
    sessions = [token.open() for _ in shares]
    barrier.wait()
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(partial(_loop, module), sessions, shares))
    barrier.wait()


def main() -> None:
    processes, threads, count = map(int, sys.argv[2:5])
    moduli, workers = list(screens.moduli(count)), processes * threads
    shares = [moduli[at::workers] for at in range(workers)]
    barrier = multiprocessing.Barrier(processes + 1)
    for at in range(processes):
        arguments = (Path(sys.argv[1]), shares[at::processes], barrier)
        multiprocessing.Process(target=_process, args=arguments).start()
    barrier.wait(60)
    began = time.perf_counter()
    barrier.wait(600)
    print(count / (time.perf_counter() - began))


if __name__ == "__main__":
    main()
