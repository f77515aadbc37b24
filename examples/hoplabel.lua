-- A Wireshark dissector for hoplabel's frames, as docs/format.md describes them.
-- It takes captures of link type USER0, and recognises the emulator's PAN on IEEE 802.15.4.

local hoplabel = Proto("hoplabel", "hoplabel mesh routing")
hoplabel.prefs.keyed = Pref.bool("Frames end in a tag", false, "Whether the network has a key")
hoplabel.prefs.names = Pref.string("Names", "", "The CSV file that `hoplabel export` writes, to name the nodes")

local PAN, TAG_BYTES = 0x484C, 8
local DATA, ACK, RESCUE, OFFER, DETOUR, SEARCH = 0, 1, 4, 5, 6, 7
local QUESTION, OPEN_QUESTION, FLOOD = 0, 3, 4
local TYPES = { [0] = "data", "ack", "hello", "who-has", "rescue", "offer", "detour", "search" }
local TOPICS = { [0] = "question", "answer", "lost", "open question", "flood" }
local MANAGEMENT_KINDS = {
    [0] = "down", "up", "ack", "announce", "leaf poll", "fetch", "fragment",
    [32] = "down", [33] = "up", [35] = "beacon", [37] = "encrypted fetch", [38] = "encrypted fragment",
    [64] = "time poll", [65] = "time answer", [66] = "envelope", [67] = "envelope",
}
local MANAGEMENT_BROADCASTS = { [3] = true, [4] = true, [35] = true, [64] = true, [65] = true }
local ENVELOPES = { [66] = true, [67] = true }
local REQUESTS = {
    [0] = "start survey", "link report", "status", "contacts", "fragment", "stage", "fetch", "commit",
    "revise", "mark", "check", "read", "sealed", "config status", "configure", "change key",
    "fetch firmware", "test firmware", "keep firmware", "firmware fragment", "firmware status",
}
local NOTICE_HEAD, NOTICE_HEAD_BYTES, ITEM_BYTES = "040000000000", 6, 4
local HAS_REPORTS, MESSAGE = 2, 1
local NEWS = { [0] = "silent", "heard", "started" }

local fields = {
    version = ProtoField.uint8("hoplabel.version", "Version", base.DEC, { [0] = "compact", "full" }, 0xE0),
    id_bytes = ProtoField.uint8("hoplabel.id_bytes", "Bytes of an id", base.DEC, nil, 0x18),
    type = ProtoField.uint8("hoplabel.type", "Type", base.DEC, TYPES, 0x07),
    build = ProtoField.uint16("hoplabel.build", "Build", base.HEX),
    sender = ProtoField.uint24("hoplabel.sender", "Sender"),
    subject = ProtoField.uint24("hoplabel.subject", "Subject"),
    source = ProtoField.uint24("hoplabel.source", "Source"),
    has_reply = ProtoField.bool("hoplabel.has_reply", "Has a reply address", 24, nil, 0x800000),
    sequence = ProtoField.uint24("hoplabel.sequence", "Sequence number", base.DEC, nil, 0x7FFFFF),
    target = ProtoField.uint24("hoplabel.target", "Target"),
    source_name = ProtoField.string("hoplabel.source_name", "Source's name"),
    target_name = ProtoField.string("hoplabel.target_name", "Target's name"),
    reply = ProtoField.uint24("hoplabel.reply", "Reply to"),
    payload = ProtoField.bytes("hoplabel.payload", "Payload"),
    topic = ProtoField.uint8("hoplabel.topic", "Topic", base.DEC, TOPICS, 0xF8),
    hops = ProtoField.uint8("hoplabel.hops", "Hops", base.DEC, nil, 0x07),
    serial = ProtoField.uint8("hoplabel.serial", "Serial"),
    origin = ProtoField.uint24("hoplabel.origin", "Origin"),
    potential = ProtoField.uint32("hoplabel.potential", "Potential"),
    tag = ProtoField.bytes("hoplabel.tag", "Tag"),
    upkeep = ProtoField.uint8("hoplabel.upkeep", "Management frame", base.DEC, MANAGEMENT_KINDS),
    from = ProtoField.bytes("hoplabel.from", "From the board"),
    to = ProtoField.bytes("hoplabel.to", "To the board"),
    generation = ProtoField.uint32("hoplabel.generation", "The key's generation"),
    request = ProtoField.uint8("hoplabel.request", "Request", base.DEC, REQUESTS),
    news = ProtoField.uint8("hoplabel.news", "News", base.DEC, NEWS),
    about = ProtoField.uint24("hoplabel.about", "About the node"),
}
hoplabel.fields = fields
local malformed = ProtoExpert.new("hoplabel.malformed", "Malformed frame", expert.group.MALFORMED, expert.severity.ERROR)
local left_over = ProtoExpert.new("hoplabel.left_over", "Bytes are left over: is hoplabel.keyed set?", expert.group.MALFORMED, expert.severity.WARN)
hoplabel.experts = { malformed, left_over }

local names, names_file = {}, ""

-- Returns a node's name, or nil. Each row of the file begins with a name, which may be quoted, and an id.
local function name_of(node)
    if names_file ~= hoplabel.prefs.names then
        names, names_file = {}, hoplabel.prefs.names
        local file, problem = io.open(names_file)
        if not file then
            if names_file ~= "" then report_failure("hoplabel.names: " .. problem) end
            return nil
        end
        for row in file:lines() do
            local name, id = row:match('^"(.*)",(%d+),')
            if not name then name, id = row:match("^([^,]*),(%d+),") end
            if name then names[tonumber(id)] = (name:gsub('""', '"'):gsub("^'([=+@-])", "%1")) end
        end
        file:close()
    end
    return names[node]
end

-- Returns the name of a node if it is known, or else its id.
local function shown(node)
    return name_of(node) or string.format("%d", node)
end

-- Returns the node in an address, and the address's length in bytes.
local function read_address(bytes)
    local at = 4
    local function take(width)
        at = at + width
        if width == 0 then return 0 end
        return bytes:bitfield(at - width, width)
    end
    local function golomb(order)
        local width = order
        while take(1) == 0 do width = width + 1 end
        return 2 ^ width + take(width) - 2 ^ order
    end
    local kind, _, id_bits = take(4), take(16), take(5)
    local node = take(id_bits)
    if kind < 2 then
        local slot_bits, depth_bits = take(5), take(5)
        assert(slot_bits > 0)
        for _ = 1, golomb(3) do
            take(slot_bits)
            take(depth_bits)
            local lights = 0
            if kind == 1 then lights = golomb(0) end
            at = at + lights * id_bits
        end
    end
    return node, math.ceil(at / 8)
end

-- Reads a frame from left to right, and shows each field. Reading past the end raises an error.
local Cursor = {}
Cursor.__index = Cursor

function Cursor:show(name, length)
    local range = self.frame(self.at, length)
    self.at = self.at + length
    self.tree:add(fields[name], range)
    return range
end

function Cursor:show_last_again(name, length)
    self.tree:add(fields[name], self.frame(self.at - length, length))
end

function Cursor:id(name)
    return self:show(name, self.id_bytes):uint()
end

function Cursor:address(name)
    if self.is_compact then return self:id(name) end
    local node, length = read_address(self.frame(self.at))
    self.tree:add(fields[name], self.frame(self.at, length), node)
    self.at = self.at + length
    return node
end

function Cursor:rest()
    if self.at < self.frame:len() then self:show("payload", self.frame:len() - self.at) end
end

function Cursor:name(field, node)
    if name_of(node) then self.tree:add(fields[field], name_of(node)):set_generated() end
    return node
end

function Cursor:packet_id()
    local source = self:name("source_name", self:id("source"))
    local has_reply = self:show("has_reply", 3):bitfield(0, 1) == 1
    self:show_last_again("sequence", 3)
    return source, has_reply
end

-- If the transport's PDU at this place is a notice, shows its items and returns a summary. An encrypted one is not found.
function Cursor:notice(at)
    local left = self.frame:len() - at - NOTICE_HEAD_BYTES
    if left < ITEM_BYTES or self.frame(at, NOTICE_HEAD_BYTES):bytes():tohex() ~= NOTICE_HEAD then return "" end
    local items = {}
    for item = at + NOTICE_HEAD_BYTES, self.frame:len() - ITEM_BYTES, ITEM_BYTES do
        local news, node = self.frame(item, 1), self.frame(item + 1, 3)
        self.tree:add(fields.news, news)
        self.tree:add(fields.about, node)
        items[#items + 1] = shown(node:uint()) .. " " .. (NEWS[news:uint()] or "unknown")
    end
    return ", a notice: " .. table.concat(items, ", ")
end

-- Returns a remark if the transport's PDU at this place holds reports. An encrypted one is not found.
function Cursor:reports(at)
    if at == self.frame:len() then return "" end
    local lead = self.frame(at, 1)
    return lead:bitfield(0, 3) == HAS_REPORTS and lead:bitfield(5, 3) == MESSAGE and ", with reports" or ""
end

function Cursor:packet()
    local source, has_reply = self:packet_id()
    local is_pdu = self.is_compact and has_reply and self.frame(self.at - 3, 1):bitfield(1, 1) == 1
    local target = self:name("target_name", self:address("target"))
    if has_reply and not self.is_compact then self:address("reply") end
    local payload_at = self.at
    self:rest()
    local notice = is_pdu and self:notice(payload_at) .. self:reports(payload_at) or ""
    return string.format(", a packet from %s to %s%s", shown(source), shown(target), notice)
end

function Cursor:search()
    local topic = self:show("topic", 1):bitfield(0, 5)
    self:show_last_again("hops", 1)
    if topic == FLOOD then return ", flood" .. self:packet() end
    self:show("serial", 1)
    self:id("origin")
    if topic == QUESTION or topic == OPEN_QUESTION then
        self:show("potential", 4)
        return string.format(", %s for %s", TOPICS[topic], shown(self:name("target_name", self:address("target"))))
    end
    return string.format(", %s for %s", assert(TOPICS[topic]), shown(self:name("target_name", self:id("target"))))
end

-- If the body of a "down" frame at this place has the start of a request, shows its opcode and returns its name.
function Cursor:request(at)
    if at + 4 > self.frame:len() then return "" end
    local fragment_at = at + 4 + 4 * self.frame(at + 3, 1):bitfield(4, 4)
    if fragment_at + 3 > self.frame:len() then return "" end
    local head, opcode = self.frame(fragment_at, 2), self.frame(fragment_at + 2, 1)
    if head:bitfield(0, 2) > 1 or head:bitfield(2, 14) > 0 then return "" end
    self.tree:add(fields.request, opcode)
    return ", " .. (REQUESTS[opcode:uint()] or "an unknown request")
end

function Cursor:management(columns)
    local kind = self:show("upkeep", 1):uint()
    if ENVELOPES[kind] then
        self:show("generation", 4)
    else
        columns.src = self:show("from", 4):bytes():tohex(true)
    end
    if MANAGEMENT_BROADCASTS[kind] or ENVELOPES[kind] then
        columns.dst = "all"
    else
        columns.dst = self:show("to", 4):bytes():tohex(true)
    end
    local name, body_at = assert(MANAGEMENT_KINDS[kind]), self.at
    self:rest()
    return "management, " .. name .. (name == "down" and self:request(body_at) or "")
end

-- Shows the frame's fields, and returns a summary of it.
function Cursor:dissect(columns)
    local lead = self.frame(0, 1)
    local version, kind = lead:bitfield(0, 3), lead:bitfield(5, 3)
    self.is_compact = version == 0
    self.id_bytes = lead:bitfield(3, 2)
    if self.id_bytes == 0 then return self:management(columns) end
    assert(version <= 1)
    self:show("version", 1)
    self:show_last_again("id_bytes", 1)
    self:show_last_again("type", 1)
    self:show("build", 2)
    columns.src = shown(self:id("sender"))
    columns.dst = shown(self:id("subject"))
    if kind == DATA or kind == DETOUR then return TYPES[kind] .. self:packet() end
    if kind == SEARCH then return TYPES[kind] .. self:search() end
    if kind == ACK then self:packet_id() end
    if kind == RESCUE or kind == OFFER then self:show("potential", 4) end
    if kind == RESCUE then self:address("target") end
    return TYPES[kind]
end

function hoplabel.dissector(buffer, packet, root)
    local tree = root:add(hoplabel, buffer())
    local length = buffer:len()
    local has_tag = hoplabel.prefs.keyed and not (length > 0 and ENVELOPES[buffer(0, 1):uint()])
    if has_tag then length = length - TAG_BYTES end
    local cursor = setmetatable({ tree = tree, at = 0 }, Cursor)
    local is_sound, summary = pcall(function()
        assert(length > 0)
        cursor.frame = buffer(0, length):tvb()
        return cursor:dissect(packet.cols)
    end)
    if not is_sound then summary = "malformed" end
    packet.cols.protocol = "hoplabel"
    packet.cols.info = summary
    if not is_sound then
        tree:add_proto_expert_info(malformed)
    elseif cursor.at < length then
        tree:add_proto_expert_info(left_over)
    elseif has_tag then
        tree:add(fields.tag, buffer(length))
    end
    return buffer:len()
end

DissectorTable.get("wtap_encap"):add(wtap.USER0, hoplabel)
DissectorTable.get("wpan.panid"):add(PAN, hoplabel)
