/* ALPAO's ASDK. Where its behaviour is unknown, this takes the less forgiving course:
   any value is passed on, and release leaves the mirror as it is. */
#include "emulator.h"

int emulator_actuators = 97;
int emulator_sticky_errors; /* reading an error does not remove it */

static struct handle { int open, configured; } handle;
static uint32_t errors[16];
static int error_count;

static int fail(uint32_t code) {
    if (error_count < 16) errors[error_count++] = code;
    return -1;
}

static int check(const struct handle *given, int fault) {
    if (given != &handle || !handle.open || !handle.configured) return fail(0x22);
    return fault == HEALTHY ? 0 : fail(fault == UNPLUGGED ? 0x101 : 0x104);
}

void *asdkInit(const char *serial) {
    int fault = CALLED();
    if (fault != HEALTHY || handle.open) {
        fail(handle.open ? 4 : 0x22);
        return NULL;
    }
    handle.open = 1;
    handle.configured = strcmp(serial, "BAX150") == 0;
    if (!handle.configured) fail(0x24);
    return &handle; /* even so */
}

int asdkRelease(struct handle *given) {
    CALLED();
    if (given != &handle) return fail(0x22);
    handle.open = 0;
    return 0;
}

int asdkSend(struct handle *given, const double *values) {
    if (check(given, CALLED())) return -1;
    show(values, emulator_actuators);
    return 0;
}

#ifndef BASIC
int asdkReset(struct handle *given) {
    if (check(given, CALLED())) return -1;
    show_all(0, emulator_actuators);
    return 0;
}
#endif

int asdkGet(struct handle *given, const char *key, double *value) {
    if (check(given, CALLED())) return -1;
    if (strcmp(key, "NbOfActuator") != 0) return fail(0x10);
    *value = emulator_actuators;
    return 0;
}

int asdkGetLastError(uint32_t *code, char *text, size_t size) {
    if (error_count == 0) return -1;
    *code = errors[error_count - 1];
    if (!emulator_sticky_errors) error_count--;
    snprintf(text, size, "%s", *code == 0x24 ? "Cannot open the configuration" : "Emulated fault");
    return 0;
}
