// The radio that SoapySDR finds and opens: its claim, and its streams.
#pragma once

#include <SoapySDR/Formats.h>

#include <set>

#include "controls.hpp"
#include "receiver.hpp"
#include "transmitter.hpp"

namespace stand_in {

// One process at a time has a radio. To UHD, a radio that another has claimed is not there.
class Claim {
public:
    explicit Claim(const std::string &serial) : _serial(serial), _socket(claim(serial)) {
        if (!_socket) throw std::runtime_error("No devices found for serial " + serial);
        const std::lock_guard<std::mutex> guard(mutex());
        ours().insert(serial);
    }

    ~Claim() {
        const std::lock_guard<std::mutex> guard(mutex());
        ours().erase(_serial);
    }

    static bool is_anothers(const std::string &serial) {
        const std::lock_guard<std::mutex> guard(mutex());
        return !ours().count(serial) && is_claimed(serial);
    }

private:
    // Never freed, since a device may outlive the statics when its process exits.
    static std::mutex &mutex() {
        static auto *mutex = new std::mutex;
        return *mutex;
    }

    static std::set<std::string> &ours() {
        static auto *serials = new std::set<std::string>;
        return *serials;
    }

    std::string _serial;
    File _socket;
};

class Device : private Claim, public Controls {
public:
    Device(const std::string &serial, std::unique_ptr<Connection> radio, const Kwargs &args)
        : Claim(serial),
          Controls(std::move(radio), args),
          _args(args),
          _transmitter(_radio, frames("num_send_frames", _profile.tx)) {}

    ~Device() override { _transmitter.close_stream(); }

    Names getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CF32}; }

    std::string getNativeStreamFormat(int, size_t, double &full_scale) const override {
        full_scale = 1;
        return SOAPY_SDR_CF32;
    }

    SoapySDR::Stream *setupStream(int way, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const Kwargs &args) override {
        require(format, getStreamFormats(way, 0), "format");
        for (const size_t channel : channels) limits(way, channel);
        const PathProfile &usual = limits(way, 0);
        _radio.throw_if_gone();
        if (way == SOAPY_SDR_TX) {
            _transmitter.open_stream(value_of(args, "underflow_policy", "next_packet"));
            return reinterpret_cast<SoapySDR::Stream *>(&_transmitter);
        }
        if (_receiver) throw std::runtime_error(ONE_STREAM);
        const size_t asked = args.count("spp") ? std::stoul(args.at("spp")) : usual.packet_samples;
        _receiver =
            std::make_unique<Receiver>(_radio, std::clamp<size_t>(asked, 1, usual.packet_samples),
                                       frames("num_recv_frames", usual));
        return reinterpret_cast<SoapySDR::Stream *>(_receiver.get());
    }

    void closeStream(SoapySDR::Stream *stream) override {
        if (receives(stream)) _receiver.reset();
        else _transmitter.close_stream();
    }

    size_t getStreamMTU(SoapySDR::Stream *stream) const override {
        return receives(stream) ? _receiver->packet_samples : _transmitter.packet_samples;
    }

    int activateStream(SoapySDR::Stream *stream, int flags, long long time_ns,
                       size_t count) override {
        return receives(stream) ? _receiver->start(flags, time_ns, count) : 0;
    }

    // UHD's bridge calls this after every burst, so it must not drop what is queued. It is also
    // all that the bridge passes on of an end of burst without samples.
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (receives(stream)) return _receiver->stop();
        if (value_of(_args, "type", "") == "soapy" && _transmitter.is_in_burst() &&
            !_radio.is_gone())
            _transmitter.write(nullptr, 0, SOAPY_SDR_END_BURST, 0, 0.1);
        return 0;
    }

    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags,
                   long long &time_ns, long timeout_us) override {
        if (!receives(stream)) return SOAPY_SDR_NOT_SUPPORTED;
        return _receiver->read(static_cast<Sample *>(buffers[0]), count, flags, time_ns,
                               timeout_us * 1e-6);
    }

    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, size_t count, int &flags,
                    long long time_ns, long timeout_us) override {
        if (receives(stream)) return SOAPY_SDR_NOT_SUPPORTED;
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        return _transmitter.write(samples, count, std::exchange(flags, 0), time_ns,
                                  timeout_us * 1e-6);
    }

    int readStreamStatus(SoapySDR::Stream *stream, size_t &channels, int &flags, long long &time_ns,
                         long timeout_us) override {
        if (receives(stream)) return SOAPY_SDR_NOT_SUPPORTED;
        channels = 1;
        return _transmitter.status(flags, time_ns, timeout_us * 1e-6);
    }

private:
    bool receives(SoapySDR::Stream *stream) const {
        return static_cast<void *>(stream) == _receiver.get();
    }

    // On USB, the device's arguments say how many packets may be under way.
    size_t frames(const std::string &key, const PathProfile &usual) const {
        if (!_profile.on_usb || !_args.count(key)) return usual.buffered_packets;
        return std::clamp<size_t>(std::stoul(_args.at(key)), 1,
                                  KEPT_SAMPLES / 2 / usual.packet_samples);
    }

    const Kwargs _args;
    std::unique_ptr<Receiver> _receiver;
    Transmitter _transmitter;
};

// Only a radio that is named is found: nothing is searched.
inline SoapySDR::KwargsList find(const Kwargs &args) {
    const std::string serial = value_of(args, "serial", "");
    if (serial.empty() || Claim::is_anothers(serial)) return {};
    const auto radio = Connection::to(serial);
    if (!radio) return {};
    const std::string &product = radio->profile.hardware;
    return {{{"serial", serial}, {"product", product}, {"label", product + " stand-in " + serial}}};
}

inline SoapySDR::Device *make(const Kwargs &args) {
    const std::string serial = value_of(args, "serial", "");
    auto radio = Connection::to(serial);
    if (!radio) throw std::runtime_error("No devices found for serial " + serial);
    return new Device(serial, std::move(radio), args);
}

}  // namespace stand_in
