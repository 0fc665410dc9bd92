/* message.c: building and exchanging control messages. */
#include <string.h>
#include <sys/socket.h>

#include "base/fs.h"
#include "control/control.h"

#define LARGEST_REPLY (256 * MIB)

void reply_fail(json_t *reply, enum exit_code code, const struct error *error)
{
    json_object_set_new(reply, "exit", json_integer(code));
    json_object_set_new(reply, "error", json_text(error->text));
}

void reply_print(void *reply, const char *line)
{
    if (!json_object_get(reply, "notes"))
        json_object_set_new(reply, "notes", json_array());
    json_array_append_new(json_object_get(reply, "notes"), json_text(line));
}

void control_send(int fd, const json_t *request)
{
    AUTO_WIPE char *text = json_dumps(request, JSON_COMPACT);
    AUTO_WIPE char *line = must_format("%s\n", text);

    if (send(fd, line, strlen(line), MSG_NOSIGNAL) != (ssize_t)strlen(line))
        shutdown(fd, SHUT_WR);
}

json_t *control_receive(int fd)
{
    AUTO_FREE char *answer = NULL;
    size_t length = 0;

    return read_fd(fd, LARGEST_REPLY, &answer, &length) == 0 ? json_loadb(answer, length, 0, NULL)
                                                             : NULL;
}
