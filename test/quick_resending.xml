<?xml version="1.0" encoding="UTF-8"?>
<!-- For the tests' own publishers. A node that is kept from running for a third of a second loses
     messages, and Fast DDS offers them again only with its next heartbeat, by default up to 3 s
     later. The node would have given up on them by then. -->
<profiles xmlns="http://www.eprosima.com">
  <data_writer profile_name="quick_resending" is_default_profile="true">
    <times>
      <heartbeat_period>
        <sec>0</sec>
        <nanosec>50000000</nanosec>
      </heartbeat_period>
    </times>
  </data_writer>
</profiles>
