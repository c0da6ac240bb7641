// The memory that all radios of one air share, whichever process drives them.
//
// A transmitter leaves its samples here with the time at which they are to go out, and each
// receiver works out what it hears when it is read. So nothing runs while nobody calls.
#pragma once

#include <pthread.h>
#include <time.h>

#include <algorithm>
#include <cerrno>
#include <complex>
#include <cstring>
#include <string>

#include "clock.hpp"

namespace stand_in {

using Sample = std::complex<float>;
constexpr float WIRE_SCALE = 32767;
constexpr size_t MOST_BOARDS = 64;
constexpr uint64_t KEPT_EMISSIONS = 1 << 16, KEPT_SAMPLES = 1 << 22, KEPT_CLOCKS = 1 << 10;

inline double amplitude(double decibels) { return std::pow(10.0, decibels / 20); }

inline int64_t nanoseconds(clockid_t clock) {
    timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

struct Text {
    char letters[64];

    void operator=(const std::string &text) { letters[text.copy(letters, sizeof letters - 1)] = 0; }
    bool operator==(const char *text) const { return std::strcmp(letters, text) == 0; }
    std::string str() const { return letters; }
};

// Samples that leave an antenna without a break. library.py repeats this layout.
struct Emission {
    double start;
    double frequency, rate;  // as they really are, with the crystal's error
    double level;            // of a full-scale sample, in √mW
    double latest_end;       // of this and all earlier ones, which tells a search where to stop
    uint64_t position;       // of its first sample, among all that its radio has sent
    int64_t count;
    int64_t signal_from, signal_to;  // outside these, its samples are zero
    int32_t begins_burst, timed;

    double end() const { return start + count / rate; }
};

// The settings of one direction.
struct Path {
    double synthesiser, shift;  // UHD's "RF" and "DSP" frequencies
    double rate, gain, bandwidth;
    bool rate_was_set, automatic_gain;
    Text antenna;
};

// What a test decides about a radio. library.py repeats this layout.
struct Conditions {
    double ppm, carrier_ppm, gain_db, noise_figure_db, transmit_delay, stalled_until;
    int32_t reference, pps, gpsdo;
};

struct WireSample {
    int16_t i, q;
};

struct PastClock {
    double until;
    Clock clock;
};

struct Board {
    Text serial, model;
    Conditions conditions;
    bool plugged_in;
    uint32_t power_ons;  // a handle from before the latest one stays dead

    Clock clock;
    double reading_at_reset;
    bool automatic_master_clock;
    Text clock_source, time_source;
    double locked_from;
    int64_t ticks_at_pps;
    double pps_latched_at;
    Path rx, tx;
    bool has_tx_stream;
    uint64_t late_packets, underflows, overflows;

    uint64_t clock_changes, emitted, samples_sent;
    PastClock past_clocks[KEPT_CLOCKS];
    Emission emissions[KEPT_EMISSIONS];
    WireSample samples[KEPT_SAMPLES];

    // The clock, to be changed. What it showed until now is kept, for tests that look back.
    Clock &clock_from(double now) {
        past_clocks[clock_changes++ % KEPT_CLOCKS] = {now, clock};
        return clock;
    }

    const Clock &clock_at(double time) const {
        const Clock *found = &clock;
        for (uint64_t back = 1; back <= std::min(clock_changes, KEPT_CLOCKS); back++) {
            const PastClock &past = past_clocks[(clock_changes - back) % KEPT_CLOCKS];
            if (past.until <= time || !past.clock.nominal()) break;
            found = &past.clock;
        }
        return *found;
    }

    Emission &emission(uint64_t number) { return emissions[number % KEPT_EMISSIONS]; }

    // Calls `visit` for each emission that may last beyond `time`, the newest first.
    template <typename Visit>
    void each_emission_after(double time, Visit visit) {
        const uint64_t oldest = emitted - std::min(emitted, KEPT_EMISSIONS);
        for (uint64_t n = emitted; n > oldest && emission(n - 1).latest_end > time; n--)
            visit(emission(n - 1));
    }

    // Starts an emission with no samples yet.
    void begin(Emission next) {
        next.position = samples_sent;
        next.count = next.signal_from = next.signal_to = 0;
        next.latest_end = emitted ? emission(emitted - 1).latest_end : 0;
        emission(emitted++) = next;
    }

    // Adds to the latest emission. Like UHD's converter, it saturates beyond full scale.
    void append(const Sample *from, size_t count) {
        const auto wire = [](float part) {
            const float scaled = part > -1 ? std::min(part, 1.0f) * WIRE_SCALE : -WIRE_SCALE;
            return int16_t(scaled + std::copysign(0.5f, scaled));
        };
        Emission &latest = emission(emitted - 1);
        for (size_t n = 0; n < count; n++, latest.count++) {
            const WireSample sample{wire(from[n].real()), wire(from[n].imag())};
            samples[samples_sent++ % KEPT_SAMPLES] = sample;
            if (!sample.i && !sample.q) continue;
            if (!latest.signal_to) latest.signal_from = latest.count;
            latest.signal_to = latest.count + 1;
        }
        latest.latest_end = std::max(latest.latest_end, latest.end());
    }

    // Nothing that was queued goes out after `now`.
    void cut_off(double now) {
        each_emission_after(now, [now](Emission &each) {
            const double played = std::clamp((now - each.start) * each.rate, 0.0, 1.0 * each.count);
            each.count = int64_t(played);
            each.signal_to = std::min(each.signal_to, each.count);
            each.signal_from = std::min(each.signal_from, each.signal_to);
            each.latest_end = now;
        });
    }
};

struct Air {
    Text build;  // first, so that another version of the module can tell that it must keep out
    pthread_mutex_t mutex;
    int64_t epoch_ns;     // of the monotonic clock
    int64_t unix_second;  // that began at the epoch
    double gain;          // between any two radios
    size_t board_count;
    Board boards[MOST_BOARDS];

    double now() const { return (nanoseconds(CLOCK_MONOTONIC) - epoch_ns) * 1e-9; }

    void sleep_until(double seconds) const {
        const int64_t ns = epoch_ns + int64_t(std::ceil(seconds * 1e9));
        const timespec until{time_t(ns / 1000000000), long(ns % 1000000000)};
        while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, nullptr) == EINTR) {
        }
    }
};

// One lock for all radios. Under it a packet gets its time and reaches the air, so no pause of
// the sender's process can make a receiver miss it. It survives the death of its holder.
class Locked {
public:
    explicit Locked(Air &air) : _mutex(air.mutex) {
        if (pthread_mutex_lock(&_mutex) == EOWNERDEAD) pthread_mutex_consistent(&_mutex);
        now = air.now();
    }
    Locked(const Locked &) = delete;
    ~Locked() { pthread_mutex_unlock(&_mutex); }

    double now;

private:
    pthread_mutex_t &_mutex;
};

}  // namespace stand_in
