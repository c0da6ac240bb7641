// A receiver's noise, and its ADC.
#pragma once

#include <random>
#include <vector>

#include "air.hpp"

namespace stand_in {

class Converter {
public:
    explicit Converter(uint64_t seed) : _random(seed) { stored_noise(); }

    // Adds noise of that `deviation` to I and to Q, clips at full scale, and rounds to 16 bits.
    void digitise(Sample *block, size_t count, float deviation) {
        float *parts = reinterpret_cast<float *>(block);
        const float each = deviation * WIRE_SCALE / std::sqrt(2.0f);
        for (size_t done = 0; done < 2 * count; done += STRETCH) {
            const float *noise = stretch_of_noise(), *more_noise = stretch_of_noise();
            const size_t size = std::min(STRETCH, 2 * count - done);
            float *part = parts + done;
#pragma omp simd
            for (size_t n = 0; n < size; n++) {
                const float value = part[n] * WIRE_SCALE + each * (noise[n] + more_noise[n]);
                const float clipped = std::min(std::max(value, -WIRE_SCALE), WIRE_SCALE);
                part[n] = float(int32_t(clipped + std::copysign(0.5f, clipped))) * (1 / WIRE_SCALE);
            }
        }
    }

private:
    static constexpr size_t STORED = 1 << 17, STRETCH = 1 << 12;

    // Fresh noise would be the largest cost. Two stretches of this add up in 10¹⁰ ways.
    static const std::vector<float> &stored_noise() {
        static const std::vector<float> noise = [] {
            std::mt19937 random(0);
            std::normal_distribution<float> normal;
            std::vector<float> values(STORED);
            for (float &value : values) value = normal(random);
            return values;
        }();
        return noise;
    }

    const float *stretch_of_noise() { return &stored_noise()[_random() % (STORED - STRETCH)]; }

    std::mt19937_64 _random;
};

}  // namespace stand_in
