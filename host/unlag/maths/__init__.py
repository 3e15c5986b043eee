"""The mathematics. Nothing here imports files, ports or plots."""
