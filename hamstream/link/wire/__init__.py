"""The bytes on the line, as docs/wire-protocol.md specifies them. From the outside in:

escaping             keeps certain byte values off the line
deframer, framing    finds the frames in what arrives; encodes and corrects one frame
greetings, packets   what a frame carries before a session, and within one
records              what the streams say to each other, in the data of the packets
"""
