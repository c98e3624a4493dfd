"""A stand-in for a JK BMS behind ESPHome, to try packtwin without a battery: `python examples/mock_logger.py [PORT]`.

It publishes a simulated house battery of 16 LFP cells and 280 Ah on this computer's broker, for six hours. The battery
has just been charged, and now feeds a house in which a heater comes on every other minute.
"""

import sys
import time

import numpy as np
from paho.mqtt import client as mqtt

import packtwin

PERIOD_S, CELLS, CAPACITY_AH = 2.0, 16, 280.0


def main(port: int) -> None:
    """Publish each report when it is due."""
    time_s = np.arange(0.0, 6 * 3600, PERIOD_S)
    current_a = np.where(time_s % 120 < 60, -20.0, -60.0)
    house = {"battery": {"model": "lfp", "series": CELLS, "capacity_ah": CAPACITY_AH, "initial_soc": 0.99}}
    log = packtwin.simulate_current(time_s, current_a, house).log

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    print("Publishing under jk/sensor/.", flush=True)
    for row in range(len(log)):
        sensors = {f"cell_voltage_{n}": volts for n, volts in enumerate(log.cell_voltages_v[row], start=1)} | {
            "current": log.current_a[row],
            "total_voltage": log.voltage_v[row],
            "temperature_sensor_1": log.temperature_c[row],
            "state_of_charge": round(100 * log.soc_ref[row]),
            "total_battery_capacity_setting": CAPACITY_AH,
        }
        for name, value in sensors.items():
            client.publish(f"jk/sensor/{name}/state", f"{value:.3f}")
        time.sleep(PERIOD_S)


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]) if sys.argv[1:] else 1883)
    except ConnectionRefusedError:
        sys.exit("No broker answers. Start one with `packtwin broker`.")
    except KeyboardInterrupt:
        pass
