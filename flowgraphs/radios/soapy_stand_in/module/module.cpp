// The module's two faces: a driver for SoapySDR, and the functions that library.py calls.
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Version.hpp>

#include "device.hpp"
#include "host.hpp"

using namespace stand_in;

static const SoapySDR::Registry registration(DRIVER, &find, &make, SOAPY_SDR_ABI_VERSION);

// library.py repeats this layout.
struct State {
    double master_clock, rx_frequency, tx_frequency, rx_rate, tx_rate, rx_gain, tx_gain;
    uint64_t late_packets, underflows, overflows, emitted;
    int32_t plugged_in, is_open, has_tx_stream, is_silent;
};

static thread_local std::string last_error;

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT const char *air_error() { return last_error.c_str(); }

EXPORT Host *air_open(double loss_db) try {
    return new Host(loss_db);
} catch (const std::exception &error) {
    last_error = error.what();
    return nullptr;
}

EXPORT void air_close(Host *host) { delete host; }
EXPORT int64_t air_epoch_ns(Host *host) { return host->air->epoch_ns; }

// The radio's number; -1 if the serial is taken, and -2 for another error.
EXPORT int air_add(Host *host, const char *serial, const char *model, const Conditions *conditions,
                   double clock_reading) try {
    return host->add(serial, model, *conditions, clock_reading);
} catch (const std::exception &error) {
    last_error = error.what();
    return -2;
}

// Another kind of stand-in transmits. Returns the start, put off if receivers may be past it.
EXPORT double air_emit(Host *host, const Sample *samples, size_t count, double start,
                       double frequency, double rate, double level) {
    const Locked lock(*host->air);
    Emission next{};
    next.start = std::max(start, lock.now);
    next.frequency = frequency;
    next.rate = rate;
    next.level = level;
    next.begins_burst = true;
    host->guests().begin(next);
    host->guests().append(samples, count);
    return next.start;
}

// Another kind of stand-in receives: adds what the radios of this kind have sent, in √mW.
EXPORT void air_pick_up(Host *host, Sample *block, size_t count, double start, double frequency,
                        double rate) {
    static thread_local Antenna antenna;
    const Window window{start, frequency, rate, count};
    {
        const Locked lock(*host->air);
        if (!antenna.listen(*host->air, window, &host->guests())) return;
    }
    antenna.add_to(block, window, host->air->gain);
}

EXPORT void radio_plug_in(Host *host, int radio) { host->plug_in(host->air->boards[radio], 0); }
EXPORT void radio_unplug(Host *host, int radio) { host->unplug(host->air->boards[radio]); }

EXPORT void radio_set_conditions(Host *host, int radio, const Conditions *conditions) {
    Board &board = host->air->boards[radio];
    const Locked lock(*host->air);
    latch_pps(board, lock.now);
    board.conditions = *conditions;
    run_clock(board, lock.now, board.clock.nominal());
}

EXPORT int64_t radio_time_ns(Host *host, int radio, double seconds) {
    const Locked lock(*host->air);
    const Clock &clock = host->air->boards[radio].clock_at(seconds);
    return SoapySDR::ticksToTimeNs(clock.ticks_at(seconds), clock.nominal());
}

EXPORT void radio_state(Host *host, int radio, State *state) {
    Board &board = host->air->boards[radio];
    state->is_open = is_claimed(board.serial.str());
    const Locked lock(*host->air);
    state->master_clock = board.clock.nominal();
    state->rx_frequency = centre(board, board.rx);
    state->tx_frequency = centre(board, board.tx);
    state->rx_rate = board.rx.rate;
    state->tx_rate = board.tx.rate;
    state->rx_gain = board.rx.gain;
    state->tx_gain = board.tx.gain;
    state->late_packets = board.late_packets;
    state->underflows = board.underflows;
    state->overflows = board.overflows;
    state->emitted = board.emitted;
    state->plugged_in = board.plugged_in;
    state->has_tx_stream = board.has_tx_stream && state->is_open;
    state->is_silent = true;
    board.each_emission_after(lock.now, [&](const Emission &each) {
        if (each.signal_from < each.signal_to && each.end() > lock.now) state->is_silent = false;
    });
}

// False if some of them are no longer kept.
EXPORT bool radio_emissions(Host *host, int radio, uint64_t first, size_t count, Emission *into) {
    Board &board = host->air->boards[radio];
    const Locked lock(*host->air);
    for (size_t n = 0; n < count; n++) into[n] = board.emission(first + n);
    return board.emitted - first <= KEPT_EMISSIONS;
}

EXPORT bool radio_samples(Host *host, int radio, uint64_t first, size_t count, Sample *into) {
    const Board &board = host->air->boards[radio];
    const Locked lock(*host->air);
    for (size_t n = 0; n < count; n++) {
        const WireSample wire = board.samples[(first + n) % KEPT_SAMPLES];
        into[n] = Sample(wire.i, wire.q) / WIRE_SCALE;
    }
    return board.samples_sent - first <= KEPT_SAMPLES;
}
