/* Imagine Optic's mirao52e.dll. A locked or disconnected mirror fails in silence unless
   monitoring is on. The scale of a .mro file's codes is a guess. */
#include "emulator.h"

static char is_open, monitoring, locked, connected = 1;

static char end(int code, int *status) {
    *status = code;
    return code == 0;
}

static int check(int fault) {
    if (!is_open) return 2;
    if (fault == OVERHEATED && !locked) {
        locked = 1;
        show_all(0, 52);
    }
    connected = fault != UNPLUGGED;
    return fault == FAILING ? 5 : 0;
}

static char apply(const double *values, int fault, int *status) {
    int code = check(fault);
    double sum = 0;
    for (int i = 0; i < 52; i++) sum += fabs(values[i]) <= 1 ? fabs(values[i]) : INFINITY;
    if (code || sum > 25) return end(code ? code : 12, status);
    if (locked || !connected) return end(!monitoring ? 0 : locked ? 6 : 7, status);
    show(values, 52);
    return end(0, status);
}

char mro_open(int *status) {
    if (CALLED() != HEALTHY) return end(22, status);
    if (is_open) return end(4, status);
    is_open = 1;
    monitoring = locked = 0;
    return end(0, status);
}

char mro_close(int *status) {
    CALLED();
    if (!is_open) return end(2, status);
    for (int i = 0; i < 52; i++)
        if (state[i] != 0) show_all(0, 52);
    is_open = 0;
    return end(0, status);
}

char mro_applyCommand(double *values, char trigger, int *status) {
    return apply(values, CALLED(), status);
}

char mro_setMonitoringEnabled(char on, int *status) {
    int code = check(CALLED());
    if (code == 0) monitoring = on;
    return end(code, status);
}

#ifndef BASIC
char mro_applySmoothCommand(double *values, char trigger, int *status) {
    return apply(values, CALLED(), status);
}

char mro_isLocked(char *answer, int *status) {
    int code = check(CALLED());
    *answer = locked;
    return end(code, status);
}

char mro_isConnected(char *answer, int *status) {
    int code = check(CALLED());
    *answer = connected;
    return end(code, status);
}

char mro_readCommandFile(char *path, double *values, int *status) {
    size_t length = strlen(path);
    if (length < 4 || strcmp(path + length - 4, ".mro") != 0) return end(10, status);
    FILE *file = fopen(path, "r");
    if (!file) return end(33, status);
    char line[256];
    unsigned index, code, count = 0;
    while (fgets(line, sizeof line, file))
        if (sscanf(line, "A%2u: %4x", &index, &code) == 2 && index == count && count < 52)
            values[count++] = (code - 8192.0) / 8192;
    fclose(file);
    return end(count == 52 ? 0 : 10, status);
}
#endif
