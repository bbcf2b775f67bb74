/* Thorlabs' TLDFM and TLDFMX in one file. It powers up at 0 V and closing changes nothing,
   the less forgiving guesses. The relaxing waveform is a guess too. */
#include "emulator.h"

#define SEGMENTS 40
#define SESSION 0x51u
#define FAULT(code) ((int32_t)(0xBFFC0900u + (code)))
#define NOT_FOUND ((int32_t)0xBFFF0011u)

int emulator_max_v = 300; /* 200 makes it a DMP40 */
int emulator_units = 1;

static int is_open;

static int32_t check(uint32_t session, int fault) {
    if (!is_open || session != SESSION || fault == UNPLUGGED) return NOT_FOUND;
    if (fault == WARM) return 0x3FFC0903;
    return fault == HEALTHY ? 0 : FAULT(fault == OVERHEATED ? 0x10 : 0x0C);
}

int32_t TLDFM_get_device_count(uint32_t none, uint32_t *count) {
    *count = CALLED() == UNPLUGGED ? 0 : emulator_units;
    return 0;
}

int32_t TLDFM_get_device_information(uint32_t none, uint32_t index, char *maker, char *name,
                                     char *serial, uint16_t *available, char *resource) {
    CALLED();
    if (index >= (uint32_t)emulator_units) return NOT_FOUND;
    strncpy(maker, "Thorlabs", 256); /* which fills all 256 bytes */
    strncpy(name, emulator_max_v == 300 ? "DMH40" : "DMP40", 256);
    snprintf(serial, 256, "M0000000%u", index + 1);
    snprintf(resource, 256, "USB0::0x1313::0x8016::%s::RAW", serial);
    *available = !is_open;
    return 0;
}

int32_t TLDFM_init(char *resource, uint16_t identify, uint16_t reset, uint32_t *session) {
    if (CALLED() == UNPLUGGED || is_open || strncmp(resource, "USB0::", 6)) return NOT_FOUND;
    if (reset) show_all(emulator_max_v / 2.0, SEGMENTS);
    is_open = 1;
    *session = SESSION;
    return 0;
}

int32_t TLDFM_close(uint32_t session) {
    CALLED();
    if (session != SESSION) return NOT_FOUND;
    is_open = 0;
    return 0;
}

int32_t TLDFM_get_device_configuration(uint32_t session, uint32_t *segments, double *low,
                                       double *high, double *common, uint32_t *arms,
                                       double *arm_low, double *arm_high, double *arm_common) {
    *segments = SEGMENTS;
    *arms = emulator_max_v == 300 ? 0 : 3;
    *low = *arm_low = 0;
    *high = *common = emulator_max_v;
    *arm_high = *arm_common = *arms ? 200 : 0;
    return check(session, CALLED());
}

int32_t TLDFM_set_segment_voltages(uint32_t session, double *volts) {
    int32_t status = check(session, CALLED());
    for (int i = 0; i < SEGMENTS; i++)
        if (!(volts[i] >= 0 && volts[i] <= emulator_max_v)) return FAULT(0x05);
    if (status >= 0) show(volts, SEGMENTS);
    return status;
}

#ifndef BASIC
int32_t TLDFM_get_segment_voltages(uint32_t session, double *volts) {
    memcpy(volts, state, SEGMENTS * sizeof *volts);
    return check(session, CALLED());
}

int32_t TLDFM_enable_hysteresis_compensation(uint32_t session, uint32_t part, uint16_t on) {
    return check(session, CALLED());
}

int32_t TLDFMX_init(char *resource, uint16_t identify, uint16_t reset, uint32_t *session) {
    return TLDFM_init(resource, identify, reset, session);
}

int32_t TLDFMX_close(uint32_t session) { return TLDFM_close(session); }

int32_t TLDFMX_error_message(uint32_t session, int32_t status, char *text) {
    strncpy(text, status > 0 ? "The mirror is getting hot" : "Emulated fault", 512);
    return 0;
}

int32_t TLDFMX_relax(uint32_t session, uint32_t part, uint16_t first, uint16_t reload,
                     double *volts, double *arm_volts, int32_t *remaining) {
    static int left;
    left = first ? 79 : left - 1;
    for (int i = 0; i < SEGMENTS; i++)
        volts[i] = emulator_max_v / 2.0 * (1 + (left % 2 ? left : -left) / 79.0);
    *remaining = left;
    return check(session, CALLED());
}
#endif
