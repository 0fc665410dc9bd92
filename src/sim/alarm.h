/* alarm.h: ends a life that takes too much real time, and says where it was. */
#pragma once

/* Call this once, before the first life. */
void alarm_prepare(void);

/* Call this in the process of each life. */
void alarm_start(void);
