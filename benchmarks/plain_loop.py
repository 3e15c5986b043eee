"""The loop that a user would write first. It runs on the board, as a baseline for `make bench`."""

import time

from machine import ADC, PWM, Pin


def microseconds_per_sample(gammas: "list[float]", delays: "list[int]", samples: int) -> float:
    adc, pwm = ADC(Pin(26)), PWM(Pin(14), freq=100_000)
    histories = [[0.0] * delay for delay in delays]
    start_us = time.ticks_us()
    for count in range(samples):
        x = adc.read_u16() / 65535
        for stage in range(len(gammas)):
            history, gamma = histories[stage], gammas[stage]
            past = history[count % len(history)]
            history[count % len(history)] = x
            x = (x - gamma * past) / (1 - gamma)
        pwm.duty_u16(int(min(max(x, 0), 1) * 65535))
    return time.ticks_diff(time.ticks_us(), start_us) / samples
