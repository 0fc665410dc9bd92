/* blame.h: naming the plugin that crashes, or that keeps the I/O thread. */
#pragma once

/* For the I/O thread, before its loop turns. */
void blame_start(void);

/* For the loop, each time that it wakes. */
void blame_note_wakeup(void);
