/* A small driver for the USB-CAN adapter's variable format, as an example for docs/drivers.md. */
#include <stdint.h>

struct frame {
    uint32_t id;
    int extended, remote, length;
    uint8_t data[8];
};

/* Opens the port and sets the adapter to 500 kbit/s. Returns the port, or -1. */
int usbcan_open(const char *path);
/* Reads once, and calls `deliver` for each frame that is then complete. Returns 0 if the port has gone. */
int usbcan_read(int port, void (*deliver)(const struct frame *));
/* Returns 0 if the port did not take the frame. */
int usbcan_send(int port, const struct frame *frame);
