/* reply.c: results to bytes on the wire. */
#include "base/bytes.h"
#include "frontend/nbd/connection.h"

static uint32_t wire_error(const struct command *command, int err)
{
    switch (-err) {
    case 0:
        return 0;
    case EPERM:
    case EROFS:
        return NBD_EPERM;
    case EINVAL:
        return NBD_EINVAL;
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return NBD_ENOSPC;
    case EOPNOTSUPP:
        return command->flags & NBD_FAST_ZERO ? NBD_ENOTSUP : NBD_EIO;
    default:
        return NBD_EIO;
    }
}

static uint8_t *put_simple(struct command *command, uint32_t error)
{
    uint8_t *at = put_be32(command->header, NBD_SIMPLE_REPLY_MAGIC);

    return put_be64(put_be32(at, error), command->cookie);
}

uint8_t *put_chunk_at(uint8_t *at, uint64_t cookie, enum nbd_chunk type, uint64_t length,
                      bool is_last)
{
    at = put_be16(put_be16(put_be32(at, NBD_CHUNK_MAGIC), is_last ? NBD_CHUNK_DONE : 0),
                  (uint16_t)type);
    return put_be32(put_be64(at, cookie), (uint32_t)length);
}

static uint8_t *put_chunk(struct command *command, enum nbd_chunk type, uint64_t length,
                          bool is_last)
{
    return put_chunk_at(command->header, command->cookie, type, length, is_last);
}

static void finish(struct command *command, const uint8_t *header_end, size_t payload_length)
{
    command->header_length = (uint8_t)(header_end - command->header);
    command->payload = command->buffer;
    command->payload_length = payload_length;
}

void reply_with_data(struct command *command, uint64_t whole_length, bool is_last)
{
    const struct viola_request *request = &command->request;
    uint8_t *end = command->connection->is_structured
                       ? put_be64(put_chunk(command, NBD_CHUNK_DATA, 8 + whole_length, is_last),
                                  request->offset)
                       : put_simple(command, 0);

    finish(command, end, request->length);
}

void reply_with_result(struct command *command, int err)
{
    bool needs_chunk = command->connection->is_structured &&
                       (command->type == NBD_READ || command->type == NBD_BLOCK_STATUS);
    uint32_t error = wire_error(command, err);

    if (!err && command->type == NBD_READ && command->request.length)
        reply_with_data(command, command->request.length, true);
    else if (!needs_chunk)
        finish(command, put_simple(command, error), 0);
    else if (err)
        finish(command, put_be16(put_be32(put_chunk(command, NBD_CHUNK_ERROR, 6, true), error), 0),
               0);
    else if (command->type == NBD_BLOCK_STATUS)
        finish(command, command->header, command->payload_length);
    else
        finish(command, put_chunk(command, NBD_CHUNK_NONE, 0, true), 0);
}
