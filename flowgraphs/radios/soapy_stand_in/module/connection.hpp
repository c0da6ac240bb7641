// A driver's end of the cable to one radio.
#pragma once

#include <poll.h>
#include <sys/mman.h>

#include <atomic>
#include <memory>

#include "air.hpp"
#include "profiles.hpp"
#include "sockets.hpp"

namespace stand_in {

constexpr double LOOK_EVERY = 0.05;  // seconds: how soon a wait notices that the radio is gone
constexpr char ONE_STREAM[] = "the stand-in has one stream each way, and that one is open";

struct Unmap {
    void operator()(Air *air) const { munmap(air, sizeof(Air)); }
};
using MappedAir = std::unique_ptr<Air, Unmap>;

inline MappedAir map_air(const File &memory) {
    void *at = mmap(nullptr, sizeof(Air), PROT_READ | PROT_WRITE, MAP_SHARED, memory.get(), 0);
    checked(at == MAP_FAILED ? -1 : 0, "mmap");
    return MappedAir(static_cast<Air *>(at));
}

class Connection {
public:
    // Null unless such a radio is served and plugged in.
    static std::unique_ptr<Connection> to(const std::string &serial) {
        const File socket = call_radio(serial);
        Greeting greeting;
        if (!socket || !is_same_user(socket) || !greeting.receive_from(socket)) return nullptr;
        File memory(greeting.files[0]), lifeline(greeting.files[1]);
        MappedAir air = map_air(memory);
        if (!(air->build == STAND_IN_BUILD))
            throw std::runtime_error("another version of aoi-testbed serves the stand-in " +
                                     serial + ". Start `aoi-testbed stand-in` again.");
        auto made =
            std::make_unique<Connection>(std::move(air), greeting.board, std::move(lifeline));
        return made->is_gone() ? nullptr : std::move(made);
    }

    Connection(MappedAir mapped, size_t number, File lifeline)
        : air(*mapped),
          board(air.boards[number]),
          profile(profile_of(board.model.str())),
          _mapped(std::move(mapped)),
          _lifeline(std::move(lifeline)),
          _power_on(board.power_ons) {}

    bool is_gone() const {
        if (const double now = air.now(); now > _looked_at + LOOK_EVERY) {
            pollfd pipe{_lifeline.get(), POLLIN, 0};
            _host_is_dead = poll(&pipe, 1, 0) > 0;
            _looked_at = now;
        }
        return _host_is_dead || !board.plugged_in || board.power_ons != _power_on;
    }

    void throw_if_gone() const {
        if (!is_gone()) return;
        throw std::runtime_error(profile.on_usb
                                     ? "usb transfer status: LIBUSB_TRANSFER_NO_DEVICE"
                                     : "link dead: timeout waiting for control packet ACK");
    }

    // Streaming fails at once on USB. On Ethernet it only times out.
    bool stream_is_dead() const {
        if (profile.on_usb) throw_if_gone();
        return is_gone();
    }

    Air &air;
    Board &board;
    const Profile profile;

private:
    MappedAir _mapped;
    File _lifeline;
    uint32_t _power_on;
    mutable std::atomic<double> _looked_at{0};
    mutable std::atomic<bool> _host_is_dead{false};
};

// The lock, for a call that has to reach the radio.
struct Control : Locked {
    explicit Control(const Connection &connection) : Locked(connection.air) {
        connection.throw_if_gone();
    }
};

}  // namespace stand_in
