"""Real devices' protocols, by other people's code: a Modbus device and master, and MAVLink."""

import asyncio
import logging
import threading
from contextlib import contextmanager

from pymavlink.dialects.v20 import common as mavlink
from pymodbus.client import ModbusSerialClient
from pymodbus.exceptions import ModbusException
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.link.lines import model
from tests.link.ptys import PtyLine

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # It logs every timeout, at length.

BAUD = 9600
REGISTERS = 100


@contextmanager
def modbus_device():
    """Run an RTU device whose register n holds n, and give the `serial:` address of its cable."""
    registers = SimData(0, values=list(range(REGISTERS)), datatype=DataType.REGISTERS)
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)

    async def start(port):
        server = ModbusSerialServer(SimDevice(1, [registers]), port=port, baudrate=BAUD)
        await server.serve_forever(background=True)
        return server

    with PtyLine(model("uart", baud=BAUD)) as cable:
        thread.start()
        server = asyncio.run_coroutine_threadsafe(start(cable.paths[1]), loop).result(timeout=20)
        try:
            yield cable.addresses[0]
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(timeout=20)
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()


class ModbusMaster:
    """Asks once, and gives up after `timeout`. Nothing in an RTU answer says what was asked."""

    def __init__(self, path, timeout=1.0):
        self._client = ModbusSerialClient(str(path), baudrate=BAUD, timeout=timeout, retries=0)

    def __enter__(self):
        assert self._client.connect()
        return self

    def __exit__(self, *exception):
        self._client.close()

    def read(self, register):
        """Return the value that is answered, or None."""
        try:
            [value] = self._client.read_holding_registers(register).registers
        except ModbusException:
            return None
        return value

    def write(self, register, value):
        """Return whether the write is answered."""
        try:
            return not self._client.write_register(register, value).isError()
        except ModbusException:
            return False


def attitude(number):
    """A MAVLink 2 message of 40 bytes, whose time field is `number`."""
    message = mavlink.MAVLink_attitude_message(number, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
    return message.pack(mavlink.MAVLink(None, srcSystem=1, srcComponent=1))


def number_of(datagram):
    """Read such a message. pymavlink raises an error unless it is whole and its checksum holds."""
    return mavlink.MAVLink(None).decode(bytearray(datagram)).time_boot_ms
