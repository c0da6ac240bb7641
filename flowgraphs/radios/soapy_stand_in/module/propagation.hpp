// What an antenna picks up: every emission, delayed, shifted, filtered and resampled.
#pragma once

#include <map>
#include <vector>

#include "air.hpp"

namespace stand_in {

// A stretch of one receiver's samples, as they really lie in time and frequency.
struct Window {
    double start, frequency, rate;
    size_t count;

    double end() const { return start + count / rate; }
};

class Antenna {
public:
    // Notes what is on the air during `window`, but for what `ignored` sends. Needs the lock.
    // False if some of it is so old that newer samples have taken its place.
    bool listen(Air &air, const Window &window, const Board *ignored = nullptr) {
        bool is_whole = true;
        _arrivals.clear();
        const double ringing = MOST_TAPS / 2 / window.rate;
        for (size_t n = 0; n < air.board_count; n++) {
            Board &board = air.boards[n];
            if (&board == ignored) continue;
            board.each_emission_after(window.start - ringing, [&](const Emission &each) {
                const double apart = std::abs(each.frequency - window.frequency);
                if (each.signal_from == each.signal_to || apart >= (each.rate + window.rate) / 2 ||
                    each.start > window.end() + ringing || each.end() < window.start - ringing)
                    return;
                is_whole &= board.samples_sent - each.position < KEPT_SAMPLES;
                _arrivals.push_back({&board, each});
            });
        }
        return is_whole;
    }

    // Adds what `listen` noted, in √mW times `gain`. This is the slow part, and needs no lock.
    void add_to(Sample *block, const Window &window, double gain) {
        for (const Arrival &arrival : _arrivals) add(arrival, block, window, gain);
    }

private:
    static constexpr int PHASES = 512;  // of a sample, to which a delay is rounded
    static constexpr int TAPS = 32, MOST_TAPS = 256;
    static constexpr int WIDTHS = 128;  // steps of a filter's width, up to the sender's rate

    struct Arrival {
        const Board *sender;
        Emission emission;
    };

    static std::complex<double> turned(double turns) {
        return std::polar(1.0, 2 * M_PI * (turns - std::floor(turns)));
    }

    // Only the band that both radios pass gets through. It is moved to 0 Hz, where a filter with
    // real taps cuts it out and interpolates it, and then to its place in the receiver's band.
    void add(const Arrival &arrival, Sample *block, const Window &window, double gain) {
        const Emission &sent = arrival.emission;
        const double offset = sent.frequency - window.frequency;
        const double low = std::max(-sent.rate / 2, -window.rate / 2 - offset);
        const double high = std::min(sent.rate / 2, window.rate / 2 - offset);
        const double middle = (low + high) / 2, step = sent.rate / window.rate;
        const int length = std::clamp(8 * int(std::lround(TAPS / 8 * step)), TAPS, MOST_TAPS);
        const float *taps = filter(std::lround((high - low) / sent.rate * WIDTHS), length).data();

        // Sample n of the block lies at `origin` + n·`step` among those sent.
        const double origin = (window.start - sent.start) * sent.rate;
        const auto sample_at = [&](double position) {
            return int64_t(
                std::clamp(std::ceil((position - origin) / step), 0.0, 1.0 * window.count));
        };
        const int64_t first = sample_at(sent.signal_from - length / 2);
        const int64_t last = sample_at(sent.signal_to + length / 2);
        if (first >= last) return;
        const int64_t from = int64_t(std::floor(origin + first * step)) - length / 2 + 1;
        gather(arrival, from, int64_t((last - first) * step) + length + 2, -middle / sent.rate);

        const double position = origin + first * step, time = window.start + first / window.rate;
        auto phasor = gain * sent.level / WIRE_SCALE * turned(offset * time) *
                      turned(middle / sent.rate * position);
        const auto rotation = turned((offset + middle) / window.rate);
        const double fraction = position - std::floor(position);
        for (int64_t n = 0; n < last - first; n++, phasor *= rotation) {
            const int64_t at = int64_t((fraction + n * step) * PHASES + 0.5);
            const float *row = taps + at % PHASES * length;
            const float *i = &_i[at / PHASES], *q = &_q[at / PHASES];
            float real = 0, imaginary = 0;
#pragma omp simd reduction(+ : real, imaginary)
            for (int tap = 0; tap < length; tap++) {
                real += row[tap] * i[tap];
                imaginary += row[tap] * q[tap];
            }
            block[first + n] += Sample(real, imaginary) * Sample(phasor);
        }
    }

    // Copies samples, which may reach past either end, and turns them by `turns` each.
    void gather(const Arrival &arrival, int64_t from, int64_t count, double turns) {
        const Emission &sent = arrival.emission;
        _i.assign(count, 0);
        _q.assign(count, 0);
        const int64_t first = std::max(from, sent.signal_from);
        const int64_t last = std::min(from + count, sent.signal_to);
        auto phasor = turned(turns * first);
        const auto rotation = turned(turns);
        for (int64_t n = first; n < last; n++, phasor *= rotation) {
            const WireSample wire = arrival.sender->samples[(sent.position + n) % KEPT_SAMPLES];
            const Sample value = Sample(wire.i, wire.q) * Sample(phasor);
            _i[n - from] = value.real();
            _q[n - from] = value.imag();
        }
    }

    // A sinc under a Blackman window, with one row of taps for each fraction of a sample.
    const std::vector<float> &filter(int width, int length) {
        std::vector<float> &taps = _filters[{width, length}];
        if (!taps.empty()) return taps;
        const double band = double(width) / WIDTHS;
        for (int phase = 0; phase < PHASES; phase++) {
            for (int tap = 0; tap < length; tap++) {
                const double lag = M_PI * (double(phase) / PHASES + length / 2 - 1 - tap);
                const double angle = 2 * lag / length;
                const double taper = 0.42 + 0.5 * std::cos(angle) + 0.08 * std::cos(2 * angle);
                taps.push_back(taper * (lag ? std::sin(band * lag) / lag : band));
            }
        }
        return taps;
    }

    std::vector<Arrival> _arrivals;
    std::vector<float> _i, _q;
    std::map<std::pair<int, int>, std::vector<float>> _filters;
};

}  // namespace stand_in
