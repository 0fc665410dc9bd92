/* main.c: viola-find. It first lists a path if it is asked to, and then maps files. */
#include "find.h"

#define MEMORY (512 * VIOLA_MIB)

int main(void)
{
    static struct list_request request;
    struct message message;

    channel_receive(&message, &request, sizeof(request), true);
    if (message.type != MESSAGE_START || message.offset != PROTOCOL_VERSION)
        give_up("its worker is of another release; restart the daemon");
    sandbox_drop_privileges();
    initialize_ext2_error_table();
    sandbox_close(MEMORY, -1);

    ext2_filsys image = image_open();
    if (message.length)
        walk(image, &request);
    else
        channel_send(&(struct message){MESSAGE_READY}, NULL, 0);
    for (;;) {
        channel_receive(&message, NULL, 0, true);
        map(image, &message.file, message.offset);
    }
}
