from contextlib import AbstractContextManager

from unlag.config import Config
from unlag.link.device import Device, undone_on_failure


def restored_on_failure(device: Device) -> AbstractContextManager[None]:
    """If the block fails, put back what the board is doing now. `Device.lease` needs no host for that."""
    config, running = device.config(), device.status().sampling
    return undone_on_failure(lambda: restore(device, config, running))


def restore(device: Device, config: Config | None, running: bool) -> None:
    """Put back `config`. A parked board is restarted, so that it forgets the design that it had meanwhile."""
    if config and running:
        device.apply(config, save=False)
    else:
        device.stop()
        device.restart()
