#include <poll.h>
#include <stdio.h>
#include <string.h>
#include "usbcan.h"

static void print(const struct frame *f) {
    printf(f->extended ? "%08X#" : "%03X#", f->id);
    if (f->remote) printf("R%d", f->length);
    else for (int n = 0; n < f->length; n++) printf("%02X", f->data[n]);
    puts("");
}

static void send_line(int port, char *line) {
    char *body = strchr(line, '#') + 1;
    struct frame f = {.extended = body - line == 9, .remote = *body == 'R'};
    sscanf(line, "%x#R%d", &f.id, &f.length);
    while (!f.remote && sscanf(body + 2 * f.length, "%2hhx", &f.data[f.length]) == 1) f.length++;
    usbcan_send(port, &f);
}

int main(int argc, char **argv) {
    struct pollfd in[] = {{usbcan_open(argv[1]), POLLIN}, {0, POLLIN}};
    char line[64];
    setbuf(stdin, NULL);  // so that poll sees every line
    while (in[0].fd >= 0 && poll(in, 2, -1) > 0) {
        if (in[0].revents && !usbcan_read(in[0].fd, print)) break;
        if (in[1].revents && !fgets(line, sizeof line, stdin)) break;
        if (in[1].revents) send_line(in[0].fd, line);
    }
}
