"""SoapySDR and UHD called as their manuals show, behind one interface and without our drivers."""

from typing import NamedTuple

import numpy as np

DEEP_BUFFERS = ",num_recv_frames=1000"  # seconds, so that a busy host loses nothing


class Read(NamedTuple):
    samples: np.ndarray
    time_ns: int | None
    error: str | None


class Event(NamedTuple):
    kind: str
    time_ns: int


class Plain:
    def events(self, timeout=0.05):
        return list(iter(lambda: self.event(timeout), None))

    def record(self, start_ns, count):
        """Call `listen` first."""
        blocks = []
        while count:
            samples, time_ns, error = self.read(count, timeout=3)
            assert error is None
            assert blocks or time_ns == start_ns
            blocks.append(samples)
            count -= len(samples)
        return np.concatenate(blocks)


class PlainSoapy(Plain):
    def __init__(self, stand_in, rate=1e6, frequency=915e6, args=DEEP_BUFFERS, **stream_args):
        import SoapySDR

        self.api, self.device = SoapySDR, SoapySDR.Device(stand_in.soapy_args + args)
        self.streams = {}
        for way in (SoapySDR.SOAPY_SDR_RX, SoapySDR.SOAPY_SDR_TX):
            if self.device.getNumChannels(way):
                self.device.setSampleRate(way, 0, rate)
                self.device.setFrequency(way, 0, frequency)
                self.streams[way] = self.device.setupStream(way, "CF32", [0], stream_args)
        self.rx = self.streams[SoapySDR.SOAPY_SDR_RX]
        self.tx = self.streams.get(SoapySDR.SOAPY_SDR_TX)

    def set_gains(self, tx=0, rx=0):
        self.device.setGain(self.api.SOAPY_SDR_TX, 0, tx)
        self.device.setGain(self.api.SOAPY_SDR_RX, 0, rx)

    def now_ns(self):
        return self.device.getHardwareTime()

    def send(self, samples, at_ns=None, end=True, timeout=1):
        flags = self.api.SOAPY_SDR_END_BURST * end
        flags |= self.api.SOAPY_SDR_HAS_TIME * (at_ns is not None)
        done = self.device.writeStream(
            self.tx, [samples], len(samples), flags, at_ns or 0, int(timeout * 1e6)
        )
        return 0 if done.ret == self.api.SOAPY_SDR_TIMEOUT else done.ret

    def event(self, timeout):
        status = self.device.readStreamStatus(self.tx, int(timeout * 1e6))
        kind = {0: "ack", -1: None, -6: "late", -7: "underflow"}[status.ret]
        return kind and Event(kind, status.timeNs)

    def listen(self, at_ns=None, count=0):
        flags = self.api.SOAPY_SDR_HAS_TIME * (at_ns is not None)
        assert self.device.activateStream(self.rx, flags, at_ns or 0, count) == 0

    def read(self, count, timeout=1):
        block = np.zeros(count, np.complex64)
        got = self.device.readStream(self.rx, [block], count, timeoutUs=int(timeout * 1e6))
        error = {-1: "timeout", -4: "overflow", -6: "late"}[got.ret] if got.ret < 0 else None
        time_ns = got.timeNs if got.flags & self.api.SOAPY_SDR_HAS_TIME else None
        return Read(block[: max(got.ret, 0)], time_ns, error)

    def close(self):
        while self.streams:
            self.device.closeStream(self.streams.popitem()[1])
        self.device.close()


class PlainUhd(Plain):
    def __init__(self, stand_in, rate=1e6, frequency=915e6, args=DEEP_BUFFERS, **stream_args):
        import uhd

        self.types, self.device = uhd.types, uhd.usrp.MultiUSRP(stand_in.uhd_args + args)
        self.device.set_rx_rate(rate)
        self.device.set_tx_rate(rate)
        self.device.set_rx_freq(uhd.types.TuneRequest(frequency))
        self.device.set_tx_freq(uhd.types.TuneRequest(frequency))
        wanted = uhd.usrp.StreamArgs("fc32", "sc16")
        wanted.args = ",".join(f"{key}={value}" for key, value in stream_args.items())
        self.rx, self.tx = self.device.get_rx_stream(wanted), self.device.get_tx_stream(wanted)

    def set_gains(self, tx=0, rx=0):
        self.device.set_tx_gain(tx)
        self.device.set_rx_gain(rx)

    def now_ns(self):
        return self.device.get_time_now().to_ticks(1e9)

    def send(self, samples, at_ns=None, end=True, timeout=1):
        metadata = self.types.TXMetadata()
        metadata.end_of_burst, metadata.has_time_spec = end, at_ns is not None
        metadata.time_spec = self.types.TimeSpec.from_ticks(at_ns or 0, 1e9)
        return self.tx.send(samples[None], metadata, timeout)  # one row for each channel

    def event(self, timeout):
        metadata = self.types.TXAsyncMetadata()
        if not self.tx.recv_async_msg(metadata, timeout):
            return None
        kinds = {"burst_ack": "ack", "time_error": "late", "underflow": "underflow"}
        return Event(kinds[metadata.event_code.name], metadata.time_spec.to_ticks(1e9))

    def listen(self, at_ns=None, count=0):
        modes = self.types.StreamMode
        command = self.types.StreamCMD(modes.num_done if count else modes.start_cont)
        command.num_samps, command.stream_now = count, at_ns is None
        command.time_spec = self.types.TimeSpec.from_ticks(at_ns or 0, 1e9)
        self.rx.issue_stream_cmd(command)

    def read(self, count, timeout=1):
        block, metadata = np.zeros(count, np.complex64), self.types.RXMetadata()
        got = self.rx.recv(block, metadata, timeout)
        error = None if metadata.error_code.name == "none" else metadata.error_code.name
        return Read(block[:got], metadata.time_spec.to_ticks(1e9), error)

    def close(self):
        self.rx = self.tx = None  # first: a streamer that outlives its device crashes
        self.device = None
