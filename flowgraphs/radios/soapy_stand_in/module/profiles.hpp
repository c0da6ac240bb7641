// What tells one model of radio from another.
//
// Ranges, sources and packet sizes are those of UHD 4.3's source. Powers, latencies and
// synthesiser steps are round figures of the right order, not measurements.
#pragma once

#include <SoapySDR/Types.hpp>
#include <stdexcept>
#include <string>
#include <vector>

namespace stand_in {

using Names = std::vector<std::string>;

struct PathProfile {
    std::string gain_name;
    SoapySDR::Range gain;
    Names antennas;  // the first is the default
    size_t packet_samples;
    size_t buffered_packets;  // between the host's program and the converter
};

struct Profile {
    std::string hardware;
    PathProfile rx, tx;
    SoapySDR::Range frequency, bandwidth, master_clock;
    double default_master_clock;
    double synthesiser_step;
    int least_decimation;
    Names clock_sources, time_sources;
    std::string default_time_source;
    double full_power_dbm;  // of a full-scale sample at the highest gain
    double full_scale_dbm;  // what fills the ADC at a gain of 0 dB
    int adc_bits;
    double latency;  // seconds from the host to the converter, and as many back
    bool on_usb;
    bool resets_when_opened = false;  // its FPGA, with the queue and the counter in it
    bool is_usrp = true;  // UHD takes a whole buffer in one call; other modules take one packet
    bool has_clock = true;
    bool full_duplex = true;
    bool transmits = true;

    bool has_fixed_master_clock() const { return master_clock.minimum() == master_clock.maximum(); }
};

inline Profile b210() {
    Profile p;
    p.hardware = "B210";
    p.rx = {"PGA", {0, 76, 1}, {"RX2", "TX/RX"}, 2040, 16};
    p.tx = {"PGA", {0, 89.75, 0.25}, {"TX/RX"}, 2040, 16};
    p.frequency = {50e6, 6e9};
    p.bandwidth = {200e3, 56e6};
    p.master_clock = {220e3, 61.44e6};
    p.default_master_clock = 16e6;
    p.synthesiser_step = 80e6 / 8388593 / 8;
    p.least_decimation = 1;
    p.clock_sources = {"internal", "external"};
    p.time_sources = {"none", "internal", "external"};
    p.default_time_source = "internal";
    p.full_power_dbm = 10;
    p.full_scale_dbm = 0;
    p.adc_bits = 12;
    p.latency = 200e-6;
    p.on_usb = p.resets_when_opened = true;
    return p;
}

// With an SBX daughterboard. It buffers in the host's socket, and in 1 MiB of its own memory.
inline Profile n210() {
    Profile p;
    p.hardware = "N210r4";
    p.rx = {"PGA0", {0, 31.5, 0.5}, {"RX2", "TX/RX", "CAL"}, 363, 5000};
    p.tx = {"PGA0", {0, 31.5, 0.5}, {"TX/RX", "CAL"}, 363, 712};
    p.frequency = {400e6, 4.4e9};
    p.bandwidth = {40e6, 40e6};
    p.master_clock = {100e6, 100e6};
    p.default_master_clock = 100e6;
    p.synthesiser_step = 50e6 / 4095 / 4;
    p.least_decimation = 4;
    p.clock_sources = {"internal", "external", "mimo"};
    p.time_sources = {"none", "external", "_external_", "mimo"};
    p.default_time_source = "none";
    p.full_power_dbm = 20;
    p.full_scale_dbm = -10;
    p.adc_bits = 14;
    p.latency = 100e-6;
    p.on_usb = false;
    return p;
}

// No particular product: a B210's radio parts behind the least that SoapySDR asks of a module.
inline Profile clockless() {
    Profile p = b210();
    p.hardware = "clockless";
    p.rx.antennas = {"RX"};
    p.tx.antennas = {"TX"};
    p.rx.buffered_packets = p.tx.buffered_packets = 256;
    p.clock_sources = p.time_sources = {};
    p.default_time_source = "";
    p.latency = 1e-3;
    p.is_usrp = p.has_clock = p.resets_when_opened = false;
    return p;
}

inline Profile profile_of(const std::string &model) {
    if (model == "b210") return b210();
    if (model == "n210") return n210();
    Profile p = clockless();
    p.hardware = model;
    if (model == "half-duplex") p.full_duplex = false;
    else if (model == "receive-only") p.full_duplex = p.transmits = false;
    else if (model != "clockless") throw std::invalid_argument("there is no model " + model);
    return p;
}

}  // namespace stand_in
