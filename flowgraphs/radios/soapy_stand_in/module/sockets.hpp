// How a radio is found by its serial: as an abstract Unix socket, which hands out the air.
//
// Such a name vanishes with its process and belongs to one network namespace, like a port.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstddef>
#include <cstring>
#include <string>
#include <system_error>
#include <utility>

namespace stand_in {

class File {
public:
    explicit File(int descriptor = -1) : _descriptor(descriptor) {}
    File(File &&other) noexcept : _descriptor(std::exchange(other._descriptor, -1)) {}
    File &operator=(File &&other) noexcept {
        std::swap(_descriptor, other._descriptor);
        return *this;
    }
    ~File() {
        if (_descriptor >= 0) close(_descriptor);
    }

    int get() const { return _descriptor; }
    explicit operator bool() const { return _descriptor >= 0; }

private:
    int _descriptor;
};

inline int checked(int result, const char *call) {
    if (result < 0) throw std::system_error(errno, std::generic_category(), call);
    return result;
}

using Join = int (*)(int, const sockaddr *, socklen_t);

// A socket that `join`, which is bind or connect, has joined to the radio's name, or an empty
// file. Each type of socket has names of its own.
inline File named_socket(Join join, int type, const std::string &serial) {
    const std::string name = "aoi-stand-in/" + std::to_string(geteuid()) + "/" + serial;
    sockaddr_un address{AF_UNIX, {}};
    const size_t length = name.copy(address.sun_path + 1, sizeof address.sun_path - 1);
    File file(checked(socket(AF_UNIX, type | SOCK_CLOEXEC, 0), "socket"));
    const socklen_t size = offsetof(sockaddr_un, sun_path) + 1 + length;
    if (join(file.get(), reinterpret_cast<sockaddr *>(&address), size)) return File();
    return file;
}

inline File bind_radio(const std::string &serial) {
    return named_socket(bind, SOCK_STREAM, serial);
}

inline File call_radio(const std::string &serial) {
    return named_socket(connect, SOCK_STREAM, serial);
}

// Whoever has the radio open holds its name for datagrams. None is ever sent.
inline File claim(const std::string &serial) { return named_socket(bind, SOCK_DGRAM, serial); }

inline bool is_claimed(const std::string &serial) {
    return bool(named_socket(connect, SOCK_DGRAM, serial));
}

// Abstract sockets have no permissions, and the air is memory that both ends trust.
inline bool is_same_user(const File &connection) {
    ucred peer{};
    socklen_t size = sizeof peer;
    return !getsockopt(connection.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) &&
           peer.uid == geteuid();
}

// The one message of a connection: a board's number, the air, and a pipe that ends with its host.
struct Greeting {
    unsigned char board = 0;
    int files[2] = {-1, -1};

    void send_to(const File &connection) { transfer(connection, true); }
    bool receive_from(const File &connection) { return transfer(connection, false); }

private:
    bool transfer(const File &connection, bool sending) {
        alignas(cmsghdr) char control[CMSG_SPACE(sizeof files)] = {};
        iovec data{&board, 1};
        msghdr message{};
        message.msg_iov = &data;
        message.msg_iovlen = 1;
        message.msg_control = control;
        message.msg_controllen = sizeof control;
        cmsghdr *header = CMSG_FIRSTHDR(&message);
        if (sending) {
            header->cmsg_level = SOL_SOCKET;
            header->cmsg_type = SCM_RIGHTS;
            header->cmsg_len = CMSG_LEN(sizeof files);
            std::memcpy(CMSG_DATA(header), files, sizeof files);
            return sendmsg(connection.get(), &message, MSG_NOSIGNAL) == 1;
        }
        const timeval patience{5, 0};
        setsockopt(connection.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        ssize_t got;
        do got = recvmsg(connection.get(), &message, MSG_CMSG_CLOEXEC);
        while (got < 0 && errno == EINTR);
        if (got != 1 || header->cmsg_len != CMSG_LEN(sizeof files)) return false;
        std::memcpy(files, CMSG_DATA(header), sizeof files);
        return true;
    }
};

}  // namespace stand_in
