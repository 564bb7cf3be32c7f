"""The OPC UA client to the DCS or PLC."""
