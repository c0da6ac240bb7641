// A radio's 10 MHz reference and its pulse per second. All of it needs the air's lock.
#pragma once

#include <optional>

#include "air.hpp"

namespace stand_in {

constexpr double LOCK_SECONDS = 0.05;
// A lab's own PPS generator knows nothing of UTC. A GPSDO's edges are on the air's whole seconds.
constexpr double EXTERNAL_PPS_DELAY = 0.37;

inline bool follows_reference(const Board &board) {
    return (board.clock_source == "external" && board.conditions.reference) ||
           (board.clock_source == "gpsdo" && board.conditions.gpsdo);
}

// The latest edge up to `now`, if the chosen source gives any.
inline std::optional<double> last_pps(const Board &board, double now) {
    if (board.time_source == "gpsdo" && board.conditions.gpsdo) return std::floor(now);
    if (board.time_source == "external" && board.conditions.pps)
        return std::floor(now - EXTERNAL_PPS_DELAY) + EXTERNAL_PPS_DELAY;
    if (!(board.time_source == "internal")) return std::nullopt;
    const double second = board.clock.nominal();
    return board.clock.seconds_at(std::floor(board.clock.cycles_at(now) / second) * second);
}

// Call before the register is read, and before anything changes that it depends on.
inline void latch_pps(Board &board, double now) {
    const auto edge = last_pps(board, now);
    if (edge && *edge > board.pps_latched_at) board.ticks_at_pps = board.clock.ticks_at(*edge);
    board.pps_latched_at = now;
}

// Call after the clock's source, its cable or its crystal has changed.
inline void run_clock(Board &board, double now, double nominal) {
    const bool follows = follows_reference(board);
    board.clock_from(now).run_at(now, nominal, follows ? 0 : board.conditions.ppm);
    board.locked_from = follows ? std::min(board.locked_from, now + LOCK_SECONDS) : INFINITY;
}

inline void set_time_at_next_pps(Board &board, double now, int64_t ticks) {
    const auto edge = last_pps(board, now);
    if (!edge) return;  // no error: the radio waits for an edge that never comes
    const double second = board.time_source == "internal" ? 1 / board.clock.speed() : 1;
    board.clock_from(now).set(now, *edge + second, ticks);
}

}  // namespace stand_in
