// The process that makes an air, and hands it to whoever calls one of its radios.
#pragma once

#include <fcntl.h>
#include <signal.h>

#include <list>
#include <thread>

#include "connection.hpp"
#include "tuning.hpp"

namespace stand_in {

// It answers in a thread of its own, since UHD opens a radio while holding Python's lock.
class Listener {
public:
    Listener(File socket, Greeting greeting) : _socket(std::move(socket)) {
        checked(listen(_socket.get(), SOMAXCONN), "listen");
        _thread = std::thread([this, greeting]() mutable {
            sigset_t all;
            sigfillset(&all);
            pthread_sigmask(SIG_BLOCK, &all, nullptr);
            while (true) {
                const File caller(accept4(_socket.get(), nullptr, nullptr, SOCK_CLOEXEC));
                if (!caller && errno == EINVAL) return;  // shut down
                if (!caller) usleep(10000);
                else if (is_same_user(caller)) greeting.send_to(caller);
            }
        });
    }

    ~Listener() {
        shutdown(_socket.get(), SHUT_RDWR);
        _thread.join();
    }

private:
    File _socket;
    std::thread _thread;
};

class Host {
public:
    explicit Host(double loss_db)
        : _memory(checked(memfd_create("aoi-stand-in-air", MFD_CLOEXEC), "memfd_create")) {
        checked(ftruncate(_memory.get(), sizeof(Air)), "ftruncate");  // zeros, until they are used
        air = map_air(_memory);
        int ends[2];
        checked(pipe2(ends, O_CLOEXEC), "pipe2");
        _lifeline = File(ends[0]);
        _held_end = File(ends[1]);

        pthread_mutexattr_t kind;
        pthread_mutexattr_init(&kind);
        pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
        pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
        pthread_mutex_init(&air->mutex, &kind);
        const int64_t unix_ns = nanoseconds(CLOCK_REALTIME);
        // The last whole second but one, so that a time of zero is well in the past.
        air->epoch_ns = nanoseconds(CLOCK_MONOTONIC) - unix_ns % 1000000000 - 1000000000;
        air->unix_second = unix_ns / 1000000000 - 1;
        air->build = STAND_IN_BUILD;
        air->gain = amplitude(-loss_db);
        air->board_count = 1;
    }

    ~Host() {
        for (size_t number = 1; number < air->board_count; number++) unplug(air->boards[number]);
    }

    // The board on which radios of another kind of stand-in leave their samples.
    Board &guests() { return air->boards[0]; }

    // Its number, or -1 if another radio has that serial.
    int add(const std::string &serial, const std::string &model, const Conditions &conditions,
            double clock_reading) {
        File socket = bind_radio(serial);
        if (!socket) return -1;
        const size_t number = air->board_count;
        if (number == MOST_BOARDS) throw std::length_error("the air is full");
        Board &board = air->boards[number];
        board.serial = serial;
        board.model = model;
        board.conditions = conditions;
        plug_in(board, clock_reading);
        air->board_count++;
        Greeting greeting;
        greeting.board = number;
        greeting.files[0] = _memory.get();
        greeting.files[1] = _lifeline.get();
        _listeners.emplace_back(std::move(socket), greeting);
        return number;
    }

    void plug_in(Board &board, double clock_reading) {
        const Profile profile = profile_of(board.model.str());
        const Locked lock(*air);
        if (board.plugged_in) return;
        board.reading_at_reset = clock_reading;
        reset_fpga(board, profile, lock.now);
        reset_settings(board, profile, lock.now);
        board.power_ons++;
        board.plugged_in = true;
    }

    void unplug(Board &board) {
        const Locked lock(*air);
        board.cut_off(lock.now);
        board.plugged_in = board.has_tx_stream = false;
    }

    MappedAir air;

private:
    File _memory, _lifeline, _held_end;
    std::list<Listener> _listeners;
};

}  // namespace stand_in
