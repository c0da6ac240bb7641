// A transmitter. It follows the state machines of the USRPs' FPGAs: new_tx_control.v for the
// B210 and vita_tx_control.v for the N210.
//
// Packets wait in one queue, so a burst for a later time holds up all behind it. Only a packet
// that finds the transmitter idle has its time looked at. A late one is reported and dropped, and
// the policy says whether the rest of its burst goes with it.
#pragma once

#include <SoapySDR/Constants.h>
#include <SoapySDR/Errors.h>

#include <SoapySDR/Time.hpp>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>

#include "connection.hpp"
#include "tuning.hpp"

namespace stand_in {

class Transmitter {
public:
    Transmitter(Connection &radio, size_t buffered_packets)
        : packet_samples(radio.profile.tx.packet_samples),
          _radio(radio),
          _board(radio.board),
          _capacity(buffered_packets) {}

    // A USRP's reports outlive a stream, and on a B210 so does the queue.
    void open_stream(const std::string &policy) {
        if (policy != "next_packet" && policy != "next_burst")
            throw std::invalid_argument("USRP TX cannot handle requested underflow policy: " +
                                        policy);
        const std::lock_guard<std::mutex> guard(_mutex);
        const Control lock(_radio);
        if (_board.has_tx_stream) throw std::runtime_error(ONE_STREAM);
        _board.has_tx_stream = true;
        _drops_whole_burst = policy == "next_burst";
        if (_radio.profile.resets_when_opened) return;
        _board.cut_off(lock.now);
        _leaving_at.clear();
        while (!_events.empty() && _events.back().time > lock.now) _events.pop_back();
        _free_at = 0;
        _state = State::idle;
    }

    void close_stream() {
        const Locked lock(_radio.air);
        if (!_radio.is_gone()) _board.has_tx_stream = false;
    }

    int write(const Sample *samples, size_t count, int flags, long long time_ns, double timeout) {
        static const Sample zero;
        if (!_radio.profile.has_clock) flags &= ~SOAPY_SDR_HAS_TIME;
        if (!count) {  // UHD pads an empty end of burst with one sample
            return flags & SOAPY_SDR_END_BURST
                       ? std::min(write(&zero, 1, flags, time_ns, timeout), 0)
                       : 0;
        }
        if (!_radio.profile.is_usrp && count > packet_samples) {
            count = packet_samples;
            flags &= ~SOAPY_SDR_END_BURST;
        }
        size_t done = 0;
        for (double deadline = _radio.air.now() + timeout;;) {
            double wake = deadline, now;
            {
                const std::lock_guard<std::mutex> guard(_mutex);
                const Locked lock(_radio.air);
                now = lock.now;
                if (!_radio.stream_is_dead()) {
                    while (!_leaving_at.empty() && _leaving_at.front() <= now)
                        _leaving_at.pop_front();
                    while (done < count && _leaving_at.size() < _capacity) {
                        const size_t size = std::min(packet_samples, count - done);
                        Packet packet{samples + done, size, std::nullopt, false};
                        packet.ends_burst = (flags & SOAPY_SDR_END_BURST) && done + size == count;
                        if (flags & SOAPY_SDR_HAS_TIME) packet.time = time_of(time_ns, done, now);
                        accept(packet, now);
                        done += size;
                        deadline = now + timeout;  // UHD's timeout is for each packet
                    }
                    _changed.notify_all();
                    if (done == count) return done;
                    wake = std::min(_leaving_at.front(), deadline);
                }
            }
            if (now >= deadline) return done ? int(done) : SOAPY_SDR_TIMEOUT;
            _radio.air.sleep_until(std::min(wake, now + LOOK_EVERY));
        }
    }

    bool is_in_burst() {
        const std::lock_guard<std::mutex> guard(_mutex);
        return _state != State::idle;
    }

    // 0 with END_BURST acknowledges a burst.
    int status(int &flags, long long &time_ns, double timeout) {
        flags = 0;
        if (!_radio.profile.has_clock) return SOAPY_SDR_NOT_SUPPORTED;
        const double deadline = _radio.air.now() + timeout, latency = _radio.profile.latency;
        std::unique_lock<std::mutex> guard(_mutex);
        while (true) {
            double wake = deadline, now;
            {
                const Locked lock(_radio.air);
                now = lock.now;
                const double stalled_until = _board.conditions.stalled_until;
                if (!_radio.is_gone()) {
                    notice_underflow(now);
                    if (!_events.empty()) {
                        const Event event = _events.front();
                        const double due = std::max(event.time + latency, stalled_until);
                        if (due <= now) {
                            _events.pop_front();
                            flags = SOAPY_SDR_HAS_TIME | (event.code ? 0 : SOAPY_SDR_END_BURST);
                            const Clock &clock = _board.clock;
                            time_ns = SoapySDR::ticksToTimeNs(clock.ticks_at(event.time),
                                                              clock.nominal());
                            return event.code;
                        }
                        wake = std::min(wake, due);
                    } else if (_state == State::sending) {
                        wake = std::min(wake, _free_at + latency);
                    }
                }
            }
            if (now >= deadline) return SOAPY_SDR_TIMEOUT;
            _changed.wait_for(guard, std::chrono::duration<double>(wake - now));
        }
    }

    const size_t packet_samples;

private:
    static constexpr size_t KEPT_EVENTS = 1000;           // as in UHD, which then drops the oldest
    static constexpr int64_t LONGEST_EMISSION = 1 << 14;  // a new gain acts from the next one

    enum class State { idle, sending, dropping };

    struct Packet {
        const Sample *samples;
        size_t count;
        std::optional<double> time;
        bool ends_burst;
    };

    struct Event {
        double time;
        int code;
    };

    // UHD gives every packet of a timed call its own time.
    double time_of(long long time_ns, size_t samples_before, double now) const {
        const Clock &clock = _board.clock;
        const int64_t ticks = SoapySDR::timeNsToTicks(time_ns, clock.nominal()) +
                              std::llround(samples_before * clock.nominal() / _board.tx.rate);
        return clock.seconds_at(clock.cycle_of(ticks, now));
    }

    void accept(const Packet &packet, double now) {
        const double arrival =
            std::max(now, _board.conditions.stalled_until) + _radio.profile.latency;
        notice_underflow(arrival);
        _free_at = std::max(_free_at, arrival);
        const bool begins_burst = _state == State::idle;
        if (begins_burst && packet.time) {
            if (*packet.time < _free_at - 0.5 / _board.clock.nominal()) {
                _board.late_packets++;
                report(SOAPY_SDR_TIME_ERROR);
                _state = State::dropping;
            } else {
                _free_at = *packet.time;
            }
        }
        if (_state == State::dropping) {
            if (packet.ends_burst || !_drops_whole_burst) _state = State::idle;
        } else {
            emit(packet, begins_burst);
            _state = packet.ends_burst ? State::idle : State::sending;
            if (packet.ends_burst) report(0);
        }
        _leaving_at.push_back(_free_at);
    }

    void emit(const Packet &packet, bool begins_burst) {
        const double rate = _board.tx.rate * _board.clock.speed();
        if (begins_burst || _board.emission(_board.emitted - 1).count >= LONGEST_EMISSION) {
            Emission next{};
            next.start = _free_at + _board.conditions.transmit_delay;
            next.frequency = true_frequency(_board, _board.tx);
            next.rate = rate;
            next.level = transmit_level(_board, _radio.profile);
            next.begins_burst = begins_burst;
            next.timed = begins_burst && packet.time;
            _board.begin(next);
        }
        _board.append(packet.samples, packet.count);
        _free_at += packet.count / rate;
    }

    // A B210 also drops the packet that comes next. An N210 does so only to drop the whole burst.
    void notice_underflow(double time) {
        if (_state != State::sending || time <= _free_at) return;
        _board.underflows++;
        report(SOAPY_SDR_UNDERFLOW);
        const Profile &profile = _radio.profile;
        const bool drops = profile.is_usrp && (profile.on_usb || _drops_whole_burst);
        _state = drops ? State::dropping : State::idle;
    }

    void report(int code) {
        if (_events.size() == KEPT_EVENTS) _events.pop_front();
        _events.push_back({_free_at, code});
    }

    Connection &_radio;
    Board &_board;
    const size_t _capacity;  // packets

    std::mutex _mutex;  // taken before the air's lock
    std::condition_variable _changed;
    bool _drops_whole_burst = false;
    State _state = State::idle;
    double _free_at = 0;  // when the last packet of the queue will be over
    std::deque<double> _leaving_at;
    std::deque<Event> _events;
};

}  // namespace stand_in
