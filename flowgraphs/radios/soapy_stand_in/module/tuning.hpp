// Rates, frequencies and gains, coerced as UHD coerces them: clipped and rounded without a word.
// All of it needs the air's lock.
#pragma once

#include <numeric>

#include "profiles.hpp"
#include "timing.hpp"

namespace stand_in {

inline double clip(double value, const SoapySDR::Range &range) {
    value = std::clamp(value, range.minimum(), range.maximum());
    return range.step() ? std::round(value / range.step()) * range.step() : value;
}

// What the radio is set to. The receiver's shift counts downwards, as in UHD.
inline double centre(const Board &board, const Path &path) {
    return path.synthesiser + (&path == &board.rx ? -path.shift : path.shift);
}

inline double true_frequency(const Board &board, const Path &path) {
    return centre(board, path) * (board.clock.speed() + board.conditions.carrier_ppm * 1e-6);
}

inline double transmit_level(const Board &board, const Profile &profile) {
    const double below_full = profile.tx.gain.maximum() - board.tx.gain;
    return amplitude(profile.full_power_dbm - below_full + board.conditions.gain_db);
}

// Queued samples meet the gain and the frequency of the moment at which they go out.
inline void retune_queued(Board &board, const Profile &profile, double now) {
    board.each_emission_after(now, [&](Emission &each) {
        if (each.start <= now) return;
        each.level = transmit_level(board, profile);
        each.frequency = true_frequency(board, board.tx);
    });
}

inline void set_synthesiser(Path &path, const Profile &profile, double frequency) {
    const double step = profile.synthesiser_step;
    path.synthesiser = std::round(clip(frequency, profile.frequency) / step) * step;
}

inline void set_shift(const Board &board, Path &path, double frequency) {
    const double clock = board.clock.nominal();
    path.shift = clip(frequency, {-clock / 2, clock / 2, std::ldexp(clock, -32)});
}

// Ascending. Above 128 a decimation must be even, and above 256 a multiple of four.
inline std::vector<double> sample_rates(const Board &board, const Profile &profile) {
    std::vector<double> rates;
    for (int by = 512; by >= profile.least_decimation; by -= by > 256 ? 4 : by > 128 ? 2 : 1)
        rates.push_back(board.clock.nominal() / by);
    return rates;
}

inline double nearest_rate(const Board &board, const Profile &profile, double rate) {
    const auto rates = sample_rates(board, profile);
    return *std::min_element(rates.begin(), rates.end(), [rate](double a, double b) {
        return std::abs(a - rate) < std::abs(b - rate);
    });
}

inline void set_master_clock(Board &board, const Profile &profile, double now, double rate) {
    latch_pps(board, now);
    run_clock(board, now, rate);
    for (Path *path : {&board.rx, &board.tx}) path->rate = nearest_rate(board, profile, path->rate);
}

// A B210 left to itself takes the highest clock that is a power of two times both its rates.
inline void set_rate(Board &board, const Profile &profile, double now, Path &path, double rate) {
    if (board.automatic_master_clock) {
        const double highest = profile.master_clock.maximum();
        if (rate > highest)
            throw std::invalid_argument("Requested sampling rate exceeds maximum tick rate.");
        const Path &other = &path == &board.rx ? board.tx : board.rx;
        const long long own = std::max(std::llround(rate), 1LL);
        const double common = std::lcm(own, other.rate_was_set ? std::llround(other.rate) : 1LL);
        if (common <= highest) {
            const int times = 1 << int(std::log2(highest / common));
            set_master_clock(board, profile, now, common * (times == 2 ? 1 : times));
        }
    }
    path.rate = nearest_rate(board, profile, rate);
    path.rate_was_set = true;
}

inline void reset_fpga(Board &board, const Profile &profile, double now) {
    board.cut_off(now);
    board.clock_from(now).power_on(now, profile.default_master_clock, 0, board.reading_at_reset);
    board.ticks_at_pps = 0;
    board.pps_latched_at = now;
}

// UHD sets everything anew when it opens a radio.
inline void reset_settings(Board &board, const Profile &profile, double now) {
    board.clock_source = profile.has_clock ? "internal" : "";
    board.time_source = profile.default_time_source;
    board.automatic_master_clock = !profile.has_fixed_master_clock();
    board.has_tx_stream = false;
    run_clock(board, now, profile.default_master_clock);
    for (Path *path : {&board.rx, &board.tx}) {
        *path = Path();
        path->antenna = (path == &board.rx ? profile.rx : profile.tx).antennas.front();
        path->rate = nearest_rate(board, profile, profile.default_master_clock / 128);
        path->bandwidth = profile.bandwidth.maximum();
        set_synthesiser(*path, profile, 100e6);
    }
    retune_queued(board, profile, now);
}

}  // namespace stand_in
