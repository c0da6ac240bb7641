// The part of SoapySDR's interface that sets a radio up: all of it but the streams.
#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Time.hpp>

#include "connection.hpp"
#include "tuning.hpp"

namespace stand_in {

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;

constexpr char DRIVER[] = "aoi_stand_in";

inline std::string value_of(const Kwargs &args, const std::string &key, const std::string &usual) {
    const auto found = args.find(key);
    return found == args.end() ? usual : found->second;
}

class Controls : public SoapySDR::Device {
public:
    Controls(std::unique_ptr<Connection> radio, const Kwargs &args)
        : _connection(std::move(radio)),
          _radio(*_connection),
          _board(_radio.board),
          _profile(_radio.profile) {
        {
            const Control lock(_radio);
            if (_profile.resets_when_opened) reset_fpga(_board, _profile, lock.now);
            reset_settings(_board, _profile, lock.now);
        }
        if (args.count("master_clock_rate"))
            setMasterClockRate(std::stod(args.at("master_clock_rate")));
    }

    // Identity

    std::string getDriverKey() const override { return DRIVER; }
    std::string getHardwareKey() const override { return _profile.hardware; }

    // UHD's bridge takes "serial" and "name" for the EEPROM's. The others are SoapyUHD's keys.
    Kwargs getHardwareInfo() const override {
        const std::string serial = _board.serial.str();
        return {{"serial", serial},
                {"name", "stand-in"},
                {"mboard_id", _profile.hardware},
                {"mboard_serial", serial},
                {"mboard_name", "stand-in"}};
    }

    size_t getNumChannels(int way) const override {
        return way == SOAPY_SDR_RX || _profile.transmits;
    }
    bool getFullDuplex(int, size_t) const override { return _profile.full_duplex; }

    // Antennas and gains

    Names listAntennas(int way, size_t channel) const override {
        return limits(way, channel).antennas;
    }

    void setAntenna(int way, size_t channel, const std::string &name) override {
        require(name, listAntennas(way, channel), "antenna");
        const Control lock(_radio);
        path(way, channel).antenna = name;
    }

    std::string getAntenna(int way, size_t channel) const override {
        return path(way, channel).antenna.str();
    }

    Names listGains(int way, size_t channel) const override {
        return {limits(way, channel).gain_name};
    }
    Range getGainRange(int way, size_t channel) const override { return limits(way, channel).gain; }

    Range getGainRange(int way, size_t channel, const std::string &name) const override {
        require(name, listGains(way, channel), "gain");
        return getGainRange(way, channel);
    }

    void setGain(int way, size_t channel, double gain) override {
        const Control lock(_radio);
        path(way, channel).gain = clip(gain, getGainRange(way, channel));
        retune_queued(_board, _profile, lock.now);
    }

    void setGain(int way, size_t channel, const std::string &name, double gain) override {
        require(name, listGains(way, channel), "gain");
        setGain(way, channel, gain);
    }

    double getGain(int way, size_t channel) const override { return path(way, channel).gain; }

    double getGain(int way, size_t channel, const std::string &name) const override {
        require(name, listGains(way, channel), "gain");
        return getGain(way, channel);
    }

    bool hasGainMode(int way, size_t) const override {
        return way == SOAPY_SDR_RX && _profile.on_usb;
    }

    void setGainMode(int way, size_t channel, bool automatic) override {
        const Control lock(_radio);
        path(way, channel).automatic_gain = automatic && hasGainMode(way, channel);
    }

    bool getGainMode(int way, size_t channel) const override {
        return path(way, channel).automatic_gain;
    }

    // Frequencies

    Names listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    RangeList getFrequencyRange(int, size_t) const override { return {_profile.frequency}; }

    RangeList getFrequencyRange(int way, size_t channel, const std::string &name) const override {
        require(name, listFrequencies(way, channel), "frequency");
        const double half = getMasterClockRate() / 2;
        return {name == "RF" ? _profile.frequency : Range(-half, half)};
    }

    void setFrequency(int way, size_t channel, double frequency, const Kwargs &args) override {
        frequency = clip(frequency, _profile.frequency);
        setFrequency(way, channel, "RF", frequency + std::stod(value_of(args, "OFFSET", "0")),
                     args);
        const double rest = frequency - getFrequency(way, channel, "RF");
        setFrequency(way, channel, "BB", way == SOAPY_SDR_RX ? -rest : rest, args);
    }

    void setFrequency(int way, size_t channel, const std::string &name, double frequency,
                      const Kwargs &) override {
        require(name, listFrequencies(way, channel), "frequency");
        const Control lock(_radio);
        if (name == "RF") set_synthesiser(path(way, channel), _profile, frequency);
        else set_shift(_board, path(way, channel), frequency);
        retune_queued(_board, _profile, lock.now);
    }

    double getFrequency(int way, size_t channel) const override {
        return centre(_board, path(way, channel));
    }

    double getFrequency(int way, size_t channel, const std::string &name) const override {
        require(name, listFrequencies(way, channel), "frequency");
        return name == "RF" ? path(way, channel).synthesiser : path(way, channel).shift;
    }

    // Rates and bandwidths

    void setSampleRate(int way, size_t channel, double rate) override {
        const Control lock(_radio);
        set_rate(_board, _profile, lock.now, path(way, channel), rate);
    }

    double getSampleRate(int way, size_t channel) const override { return path(way, channel).rate; }

    std::vector<double> listSampleRates(int, size_t) const override {
        return sample_rates(_board, _profile);
    }

    // A USRP lists the rates of its present master clock, even if it would choose another.
    RangeList getSampleRateRange(int way, size_t channel) const override {
        if (!_profile.is_usrp) return {_profile.master_clock};
        RangeList ranges;
        for (const double rate : listSampleRates(way, channel)) ranges.emplace_back(rate, rate);
        return ranges;
    }

    RangeList getBandwidthRange(int, size_t) const override { return {_profile.bandwidth}; }
    double getBandwidth(int way, size_t channel) const override {
        return path(way, channel).bandwidth;
    }

    void setBandwidth(int way, size_t channel, double bandwidth) override {
        const Control lock(_radio);
        path(way, channel).bandwidth = clip(bandwidth, _profile.bandwidth);
    }

    RangeList getMasterClockRates() const override { return {_profile.master_clock}; }
    double getMasterClockRate() const override { return _board.clock.nominal(); }

    void setMasterClockRate(double rate) override {
        if (_profile.has_fixed_master_clock()) return;
        if (rate != clip(rate, _profile.master_clock))
            throw std::invalid_argument("the master clock rate is outside the possible range");
        const Control lock(_radio);
        _board.automatic_master_clock = false;
        set_master_clock(_board, _profile, lock.now, rate);
    }

    // The reference, and time

    Names listClockSources() const override { return with_gpsdo(_profile.clock_sources); }
    Names listTimeSources() const override { return with_gpsdo(_profile.time_sources); }
    std::string getClockSource() const override { return _board.clock_source.str(); }
    std::string getTimeSource() const override { return _board.time_source.str(); }

    void setClockSource(const std::string &source) override {
        if (!_profile.has_clock) return;
        require(source, listClockSources(), "clock source");
        const Control lock(_radio);
        latch_pps(_board, lock.now);
        _board.clock_source = source;
        run_clock(_board, lock.now, _board.clock.nominal());
    }

    void setTimeSource(const std::string &source) override {
        if (!_profile.has_clock) return;
        require(source, listTimeSources(), "time source");
        const Control lock(_radio);
        latch_pps(_board, lock.now);
        _board.time_source = source;
    }

    bool hasHardwareTime(const std::string &what) const override {
        return _profile.has_clock && (what.empty() || what == "PPS");
    }

    long long getHardwareTime(const std::string &what) const override {
        if (!_profile.has_clock) return 0;
        const Control lock(_radio);
        latch_pps(_board, lock.now);
        const int64_t ticks = what == "PPS" ? _board.ticks_at_pps : _board.clock.ticks_at(lock.now);
        return SoapySDR::ticksToTimeNs(ticks, _board.clock.nominal());
    }

    void setHardwareTime(long long time_ns, const std::string &what) override {
        if (!_profile.has_clock || (what == "CMD" && !time_ns)) return;
        if (what == "CMD") throw std::runtime_error("the stand-in has no timed commands");
        if (what == "UNKNOWN_PPS") return set_time_at_unknown_pps(time_ns);
        const Control lock(_radio);
        latch_pps(_board, lock.now);
        const int64_t ticks = SoapySDR::timeNsToTicks(time_ns, _board.clock.nominal());
        if (what == "PPS") set_time_at_next_pps(_board, lock.now, ticks);
        else _board.clock_from(lock.now).set(lock.now, lock.now, ticks);
    }

    // Sensors

    Names listSensors() const override {
        if (!_profile.has_clock) return {};
        Names names{"ref_locked"};
        if (!_profile.on_usb) names.push_back("mimo_locked");
        if (_board.conditions.gpsdo) names.insert(names.end(), {"gps_locked", "gps_time"});
        return names;
    }

    Names listSensors(int, size_t) const override {
        return _profile.is_usrp ? Names{"lo_locked"} : Names{};
    }

    SoapySDR::ArgInfo getSensorInfo(const std::string &key) const override {
        SoapySDR::ArgInfo info;
        info.key = info.name = key;
        info.type = key == "gps_time" ? info.INT : info.BOOL;
        return info;
    }

    SoapySDR::ArgInfo getSensorInfo(int, size_t, const std::string &key) const override {
        return getSensorInfo(key);
    }

    // On the internal reference `ref_locked` means nothing, so the two models answer differently.
    std::string readSensor(const std::string &key) const override {
        require(key, listSensors(), "sensor");
        const Control lock(_radio);
        if (key == "gps_time") return std::to_string(_radio.air.unix_second + int64_t(lock.now));
        if (key != "ref_locked") return key == "gps_locked" ? "true" : "false";
        const bool is_internal = _board.clock_source == "internal";
        return (is_internal ? !_profile.on_usb : lock.now >= _board.locked_from) ? "true" : "false";
    }

    std::string readSensor(int way, size_t channel, const std::string &key) const override {
        require(key, listSensors(way, channel), "sensor");
        _radio.throw_if_gone();
        return "true";
    }

protected:
    const PathProfile &limits(int way, size_t channel) const {
        if (channel >= getNumChannels(way))
            throw std::out_of_range("the radio has no such channel");
        return way == SOAPY_SDR_RX ? _profile.rx : _profile.tx;
    }

    static void require(const std::string &name, const Names &options, const std::string &what) {
        if (std::find(options.begin(), options.end(), name) == options.end())
            throw std::invalid_argument("Invalid option chosen for: " + what + " (" + name + ")");
    }

    const std::unique_ptr<Connection> _connection;
    Connection &_radio;
    Board &_board;
    const Profile &_profile;

private:
    // UHD answers from what it remembers, so reading a setting never shows that the radio is gone.
    Path &path(int way, size_t channel) const {
        return &limits(way, channel) == &_profile.rx ? _board.rx : _board.tx;
    }

    Names with_gpsdo(Names sources) const {
        if (_profile.has_clock && _board.conditions.gpsdo) sources.push_back("gpsdo");
        return sources;
    }

    // As multi_usrp does it: wait for an edge, set the time for the next, and wait for that.
    void set_time_at_unknown_pps(long long time_ns) {
        const Air &air = _radio.air;
        const double deadline = air.now() + 1.1;
        for (const long long before = getHardwareTime("PPS"); getHardwareTime("PPS") == before;) {
            if (air.now() > deadline)
                throw std::runtime_error("Board 0 may not be getting a PPS signal!");
            air.sleep_until(air.now() + 0.001);
        }
        setHardwareTime(time_ns, "PPS");
        air.sleep_until(air.now() + 1);
    }
};

}  // namespace stand_in
