/* Where the time of a solve goes. */
#ifndef SCP_CLOCK_H
#define SCP_CLOCK_H

#include "../scp.h"

typedef struct {
    double (*now)(void); /* may be null */
    double *seconds;     /* of each timer */
    int timer;
    double start;
} scp_clock;

/* Charges the time since the last call to the running timer, starts `timer`, and returns the one that ran. */
static inline int scp_time(scp_clock *clock, int timer) {
    const int previous = clock->timer;
    if (clock->now) {
        const double now = clock->now();
        clock->seconds[previous] += now - clock->start;
        clock->start = now;
    }
    clock->timer = timer;
    return previous;
}

#endif
