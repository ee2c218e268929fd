#include "usbcan.h"

#include <fcntl.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

enum { START = 0xAA, END = 0x55, TYPE = 0xC0, EXTENDED = 0x20, REMOTE = 0x10, LENGTH = 0x0F };

int usbcan_open(const char *path) {
    static const uint8_t settings[20] = {START, 0x55, 0x12, 0x03, 0x01, [19] = 0x16};
    struct termios line;
    int port = open(path, O_RDWR | O_NOCTTY);
    if (port < 0 || tcgetattr(port, &line) < 0) return -1;
    cfmakeraw(&line);
#ifdef B2000000
    cfsetspeed(&line, B2000000);
#endif
    if (tcsetattr(port, TCSAFLUSH, &line) < 0) return -1;
    return write(port, settings, sizeof settings) == sizeof settings ? port : -1;
}

/* The size of the frame at `bytes`; 0 if more bytes are needed; -1 if no frame starts here. */
static int parse(const uint8_t *bytes, int size, struct frame *frame) {
    if (bytes[0] != START) return -1;
    if (size < 2) return 0;
    if ((bytes[1] & TYPE) != TYPE || (bytes[1] & LENGTH) > 8) return -1;
    *frame = (struct frame){0, !!(bytes[1] & EXTENDED), !!(bytes[1] & REMOTE), bytes[1] & LENGTH, {0}};
    int data = frame->extended ? 6 : 4, end = data + frame->length;
    if (size <= end) return 0;
    for (int at = data - 1; at >= 2; at--) frame->id = frame->id << 8 | bytes[at];
    if (bytes[end] != END || frame->id >> (frame->extended ? 29 : 11)) return -1;
    memcpy(frame->data, bytes + data, frame->length);
    return end + 1;
}

int usbcan_read(int port, void (*deliver)(const struct frame *)) {
    static uint8_t held[256];
    static int size;
    int got = read(port, held + size, sizeof held - size), at = 0, used;
    struct frame frame;
    if (got <= 0) return 0;
    size += got;
    while (at < size && (used = parse(held + at, size - at, &frame))) {
        if (used > 0) deliver(&frame);
        at += used > 0 ? used : 1; /* after damage, look again one byte on */
    }
    memmove(held, held + at, size -= at);
    return 1;
}

int usbcan_send(int port, const struct frame *frame) {
    uint8_t bytes[15] = {START, TYPE | (frame->extended ? EXTENDED : 0) | (frame->remote ? REMOTE : 0) | frame->length};
    int size = 2;
    for (int n = 0; n < (frame->extended ? 4 : 2); n++) bytes[size++] = frame->id >> 8 * n;
    for (int n = 0; n < frame->length; n++) bytes[size++] = frame->remote ? 0 : frame->data[n];
    bytes[size++] = END;
    return write(port, bytes, size) == size;
}
