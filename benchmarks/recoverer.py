"""The time that the firmware's `Recoverer.update` takes, on the emulated Pico at 125 MHz."""

import unlag
from unlag.install import bundle
from unlag.install.stock import stock_image
from unlag.link.repl import Repl
from unlag.virtual.pico import Pico, PicoSerial

PICO = unlag.load_board("pico")
SLOWEST = "two poles, 23 samples (the most work)"
# The sensor, and the arguments of `update` after the value. Its settling time is 2 s.
CASES = {
    "one pole, 8 samples in the settling time": ("10, 2", "0.25"),
    "two poles, 16 samples": ("[10, 2], 2", "0.135"),
    SLOWEST: ("[10, 2], 2", "0.092"),
    "two poles, 23 samples timed by the board": ("[10, 2], 2", "None"),
    "two poles, 100 samples": ("[10, 2], 2", "0.02"),
    "two poles, two speeds and tau_s, 23 samples": ("[10, 2], 2, (), 4", "0.092, 12.0"),
    "two poles, 10 samples at uneven times": ("[10, 2], 2", "0.1 + 0.1 * (n % 3)"),
}
PROGRAM = """
import gc, time
from unlag_fw.recoverer import Recoverer
def times_us(probe, spent):
    n = ready = 0
    due = time.ticks_us()
    while ready < 6 + len(spent):
        n += 1
        value = 20 + n * 7 % 11 / 100
        due += 92_000
        if {is_paced}:
            time.sleep_ms(time.ticks_diff(due, time.ticks_us()) // 1000 - 1)
            time.sleep_us(time.ticks_diff(due, time.ticks_us()))
        start = time.ticks_us()
        probe.update(value, {arguments})
        spent[n % len(spent)] = time.ticks_diff(time.ticks_us(), start)
        ready += probe.ready
    gc.collect()
    before = gc.mem_alloc()
    for _ in range(5):
        probe.update(value, {arguments})
    return spent, (gc.mem_alloc() - before) / 5
"""


def update_times_us(repl: Repl, sensor: str, arguments: str, count: int = 15) -> tuple[list[int], float]:
    """Time `count` updates, once the weights are known. Also return the bytes that each leaves as garbage."""
    repl.run(PROGRAM.format(arguments=arguments, is_paced=arguments == "None"))
    times_us, garbage_bytes = repl.evaluate(f"gc.collect() or times_us(Recoverer({sensor}), [0] * {count})")
    return times_us, garbage_bytes


def main() -> None:
    bench = unlag.Bench(unlag.Plant(), ((1e6, 1.65),))
    pico = Pico(stock_image(PICO), bundle.firmware_files("rp2", PICO.arch), bench.spec())
    repl = Repl(PicoSerial(pico), "the emulator", timeout_s=150)
    repl.enter()
    print(f"{'Recoverer.update on the emulated Pico':44}     mean  longest  garbage")
    for title, (sensor, arguments) in CASES.items():
        times_us, garbage_bytes = update_times_us(repl, sensor, arguments)
        print(
            f"{title:44} {sum(times_us) / len(times_us):5.0f} µs {max(times_us):5} µs {garbage_bytes:6.0f} B"
        )


if __name__ == "__main__":
    main()
