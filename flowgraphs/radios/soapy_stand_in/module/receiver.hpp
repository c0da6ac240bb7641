// A receive stream: whole packets, a buffer that overflows, and a timestamp on every read.
#pragma once

#include <SoapySDR/Constants.h>
#include <SoapySDR/Errors.h>

#include <SoapySDR/Time.hpp>

#include "connection.hpp"
#include "converter.hpp"
#include "propagation.hpp"
#include "tuning.hpp"

namespace stand_in {

// The air's lock guards its state. Positions are in cycles of the master clock.
class Receiver {
public:
    Receiver(Connection &radio, size_t packet_samples, size_t buffered_packets)
        : packet_samples(packet_samples),
          _radio(radio),
          _board(radio.board),
          _capacity(packet_samples * buffered_packets),
          _converter(std::hash<std::string>()(radio.board.serial.str())) {}

    // `count` samples, or with 0 all that follow.
    int start(int flags, long long time_ns, size_t count) {
        const Locked lock(_radio.air);
        if (_radio.is_gone()) return SOAPY_SDR_STREAM_ERROR;
        if (flags && !_radio.profile.has_clock) return SOAPY_SDR_NOT_SUPPORTED;
        const int64_t soonest = _board.clock.cycles_at(lock.now + _radio.profile.latency);
        _next = _packet_start = soonest;
        if (flags & SOAPY_SDR_HAS_TIME) {
            const int64_t ticks = SoapySDR::timeNsToTicks(time_ns, _board.clock.nominal());
            _next = _packet_start = _board.clock.cycle_of(ticks, lock.now);
        }
        _command_was_late = _next < soonest;
        _end = _command_was_late ? _next : count ? _next + count * decimation() : NEVER;
        _taken = _next;
        _gap_from = NEVER;
        return 0;
    }

    // What was received until now can still be read. It never throws: destructors call it.
    int stop() {
        const Locked lock(_radio.air);
        const int64_t samples = (_board.clock.cycles_at(lock.now) - _next) / decimation();
        _end = std::min(_end, _next + std::max<int64_t>(samples, 0) * decimation());
        return 0;
    }

    int read(Sample *block, size_t wanted, int &flags, long long &time_ns, double timeout) {
        const bool one_packet = (flags & SOAPY_SDR_ONE_PACKET) || !_radio.profile.is_usrp;
        flags = 0;
        if (!wanted) return 0;
        double deadline = _radio.air.now() + timeout;
        for (double awaited = 0;;) {
            double wake = deadline, now;
            {
                const Locked lock(_radio.air);
                now = lock.now;
                if (!_radio.stream_is_dead()) {
                    if (std::exchange(_command_was_late, false)) return SOAPY_SDR_TIME_ERROR;
                    notice_overflow(now, awaited);
                    if (_next >= _gap_from) return report_overflow(now, flags, time_ns);

                    const int64_t limit = std::min(
                        {_end, _gap_from, after(wanted), one_packet ? packet_end(_next) : NEVER});
                    if (limit > _next) {
                        // UHD's timeout is for each packet, and not for the whole call.
                        const double due = arrival(limit - decimation());
                        const double packet_seconds = packet_samples / _board.rx.rate;
                        if (arrival(_next) <= deadline && packet_seconds <= timeout)
                            deadline = std::max(deadline, due);
                        const int64_t until = std::min(limit, arrived_by(now));
                        if (until > _next && (until == limit || now >= deadline)) {
                            if (take(until, flags, time_ns)) break;
                            _gap_from = _next;
                            return report_overflow(now, flags, time_ns);
                        }
                        wake = std::min(due, deadline);
                    }
                }
            }
            if (now >= deadline) return SOAPY_SDR_TIMEOUT;
            awaited = std::min(wake, now + LOOK_EVERY);
            _radio.air.sleep_until(awaited);
        }
        std::fill_n(block, _window.count, DC_OFFSET);
        _antenna.add_to(block, _window, _radio.air.gain * _gain);
        _converter.digitise(block, _window.count, _deviation);
        return _window.count;
    }

    const size_t packet_samples;

private:
    static constexpr int64_t NEVER = INT64_MAX;
    static constexpr Sample DC_OFFSET{1e-4f, -1e-4f};
    static constexpr double THERMAL_DBM_PER_HZ = -174;

    int64_t decimation() const { return std::llround(_board.clock.nominal() / _board.rx.rate); }
    int64_t after(size_t samples) const { return _next + samples * decimation(); }

    int64_t packet_end(int64_t cycle) const {
        const int64_t length = packet_samples * decimation();
        return std::min(_packet_start + ((cycle - _packet_start) / length + 1) * length, _end);
    }

    // When the packet with that sample reaches the host.
    double arrival(int64_t cycle) const {
        const double due = _board.clock.seconds_at(packet_end(cycle)) + _radio.profile.latency;
        return std::max(due, _board.conditions.stalled_until);
    }

    // The end of the last whole packet that the radio has made by `now`.
    int64_t made_by(double now) const {
        const int64_t cycle = std::ceil(_board.clock.cycles_at(now - _radio.profile.latency));
        const int64_t length = packet_samples * decimation();
        if (cycle >= _end) return _end;
        return _packet_start + std::max<int64_t>(cycle - _packet_start, 0) / length * length;
    }

    int64_t arrived_by(double now) const {
        return now < _board.conditions.stalled_until ? _next : made_by(now);
    }

    // Up to `awaited` the reader slept by choice. UHD would have taken each packet as it came.
    void notice_overflow(double now, double awaited) {
        const double stalled_until = _board.conditions.stalled_until;
        if (now < stalled_until || _gap_from != NEVER) return;
        if (awaited > stalled_until + LOOK_EVERY) _taken = std::max(_taken, made_by(awaited));
        const int64_t full_at = std::max(_next, _taken) + _capacity * decimation();
        if (made_by(now) <= full_at) return;
        _gap_from = full_at;
        _gap_to = made_by(now);
    }

    // It comes after the samples that the buffer held. A B210 stops until the host has seen it;
    // an N210 sends on, and the host's socket drops packets only while it is full.
    int report_overflow(double now, int &flags, long long &time_ns) {
        stamp(flags, time_ns);
        _next = _radio.profile.on_usb || _gap_to <= _next ? std::max(made_by(now), _next) : _gap_to;
        _gap_from = NEVER;
        _board.overflows++;
        return SOAPY_SDR_OVERFLOW;
    }

    void stamp(int &flags, long long &time_ns) const {
        if (!_radio.profile.has_clock) return;
        flags |= SOAPY_SDR_HAS_TIME;
        time_ns =
            SoapySDR::ticksToTimeNs(_board.clock.ticks_at_cycle(_next), _board.clock.nominal());
    }

    // Notes all that is needed to make the samples up to `until` without the lock.
    bool take(int64_t until, int &flags, long long &time_ns) {
        const Profile &profile = _radio.profile;
        const size_t count = (until - _next + decimation() - 1) / decimation();
        _window = {_board.clock.seconds_at(_next), true_frequency(_board, _board.rx),
                   _board.rx.rate * _board.clock.speed(), count};
        if (!_antenna.listen(_radio.air, _window)) return false;

        const Conditions &conditions = _board.conditions;
        const double gain = amplitude(_board.rx.gain - profile.full_scale_dbm);
        const double thermal = amplitude(THERMAL_DBM_PER_HZ + conditions.noise_figure_db);
        const double adc = std::ldexp(1.0, -profile.adc_bits) / std::sqrt(decimation());
        _deviation = std::hypot(gain * thermal * std::sqrt(_window.rate / 2), adc);
        const bool is_deaf = !profile.full_duplex && _board.has_tx_stream;
        _gain = is_deaf ? 0 : gain * amplitude(conditions.gain_db);

        stamp(flags, time_ns);
        _next = after(count);
        if (_next >= _end) flags |= SOAPY_SDR_END_BURST;
        return true;
    }

    Connection &_radio;
    Board &_board;
    const size_t _capacity;  // samples
    int64_t _next = 0, _taken = 0, _end = 0, _packet_start = 0, _gap_from = NEVER, _gap_to = 0;
    bool _command_was_late = false;

    Antenna _antenna;
    Converter _converter;
    Window _window{};
    double _gain = 0, _deviation = 0;
};

}  // namespace stand_in
