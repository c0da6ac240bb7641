// A radio's master clock, and the counter that it drives.
//
// "Seconds" are the air's: the host's monotonic clock since the air was made. "Cycles" count the
// oscillator since power-on. "Ticks" are the counter that a host reads and sets: cycles plus an
// offset. All of this lies in shared memory, so it holds no pointers.
#pragma once

#include <cmath>
#include <cstdint>

namespace stand_in {

class Clock {
public:
    void power_on(double now, double nominal, double ppm, double reading) {
        *this = Clock();
        _since = now;
        run_at(now, nominal, ppm);
        _offset_before = _offset_after = std::llround(reading * nominal);
    }

    // The counter counts on, so a new nominal rate rescales the time that it stands for.
    void run_at(double now, double nominal, double ppm) {
        _cycles_then = cycles_at(now);
        _since = now;
        _nominal = nominal;
        _speed = 1 + ppm * 1e-6;
    }

    double nominal() const { return _nominal; }
    double speed() const { return _speed; }
    double cycles_at(double seconds) const { return _cycles_then + (seconds - _since) * hertz(); }
    double seconds_at(double cycles) const { return _since + (cycles - _cycles_then) / hertz(); }

    int64_t ticks_at_cycle(int64_t cycle) const {
        return cycle + (cycle >= _set_at ? _offset_after : _offset_before);
    }

    int64_t ticks_at(double seconds) const { return ticks_at_cycle(cycle_at(seconds)); }

    // The cycle in which the counter, as it is set at `now`, shows `ticks`.
    int64_t cycle_of(int64_t ticks, double now) const {
        const int64_t after = ticks - _offset_after;
        return cycle_at(now) >= _set_at || after >= _set_at ? after : ticks - _offset_before;
    }

    // `when` is now, or a PPS edge to come.
    void set(double now, double when, int64_t ticks) {
        if (cycle_at(now) >= _set_at) _offset_before = _offset_after;
        _set_at = cycle_at(when);
        _offset_after = ticks - _set_at;
    }

private:
    double hertz() const { return _nominal * _speed; }
    int64_t cycle_at(double seconds) const { return std::llround(cycles_at(seconds)); }

    double _nominal = 0, _speed = 1;
    double _since = 0, _cycles_then = 0;
    int64_t _set_at = 0, _offset_before = 0, _offset_after = 0;
};

}  // namespace stand_in
