/* blame.h: naming the plugin that crashes, or that blocks the I/O thread. */
#pragma once

/* Call this on the I/O thread, before its loop starts. */
void blame_start(void);

/* For the loop, each time that it wakes. */
void blame_note_wakeup(void);
