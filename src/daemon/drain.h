/* drain.h: having layers write out all data that their children lack, before the daemon stops. */
#pragma once

/* Has layers write out the data that their children lack, while clients go on. The caller holds
 * `changing`. May wait. */
void drain_before_stop(void);
